"""Why an answer is wrong: the `flaws` whose `predictions` fit it, or else some `factors`."""
