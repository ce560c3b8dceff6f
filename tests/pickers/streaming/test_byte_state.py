import numpy as np

from larzeh.pickers.byte_state import with_byte_state
from larzeh.pickers.model_file import model_path, open_model
from larzeh.pickers.streaming.network import States


def test_a_sensors_curves_go_on_unchanged_when_many_join_and_the_states_become_bytes(quake):
    alone, crowded = States(open_model("stream")), States(open_model("stream"))
    before, after = np.split(quake[np.newaxis], [5600], axis=2)
    for states in (alone, crowded):
        states.reset(0)
        states.step([0], before)
    crowded.reset(100)
    assert crowded._codes.any() and crowded._codes.nbytes + crowded._states.nbytes < 16_000 * 151
    for piece in np.split(after, [20, 120], axis=2):
        assert np.array_equal(crowded.step([100, 0], piece.repeat(2, axis=0))[1:], alone.step([0], piece))


def test_a_graph_with_no_codes_in_its_state_is_left_alone():
    content = model_path("stream").read_bytes()
    assert with_byte_state(with_byte_state(content)) is None
