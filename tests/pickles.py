"""Open the pickles of earlier releases. Run as a script, it opens those that suit any install."""

import pickle
from pathlib import Path

import pcs_oracle
import pcs_ref as pr

DATA = Path(__file__).parent / "data"


class Gone:
    def __init__(self, *_):
        pass


class WithoutPublicFunctions(pickle.Unpickler):
    """The files also name each public function. Those are no stored data, and may have moved."""

    def find_class(self, module, name):
        is_public = name in (*pr.__all__, *pcs_oracle.__all__, "check_step")
        is_of_check_step = module.startswith("pcs_oracle._step")  # its call was pickled too
        if is_of_check_step or (is_public and name.islower()):
            return Gone
        return super().find_class(module, name)


def stored(folder, name):
    with (DATA / folder / f"{name}.pickle").open("rb") as stream:
        return WithoutPublicFunctions(stream).load()


if __name__ == "__main__":
    for path in DATA.glob("pickles-*/*.pickle"):
        if path.stem != "checkout":  # that one names the scripts, which only a checkout has
            assert repr(stored(path.parent, path.stem))
