import json

import numpy as np

from tests.support import blockcur


def test_info_lists_the_arrays_of_a_container(tmp_path, capsys):
    path = tmp_path / "a.npz"
    np.savez(path, u=np.ones((3, 4)), v=np.ones((2000, 5)))
    assert "v  2,000 x 5" in blockcur(capsys, "info", path).out
    facts = json.loads(blockcur(capsys, "info", path, "--json").out)
    assert facts["variables"] == {"u": [3, 4], "v": [2000, 5]}
    assert "3 x 4 float64" in blockcur(capsys, "info", path, "--variable", "u").out
