"""What the four scripts stand on. Private: the public names are those of `pcs_ref`."""
