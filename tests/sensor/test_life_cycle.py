"""The life cycle that all learning shares."""

from wfs_server.sensor.supervisor.life_cycle import Learner, Look, Trial, Verdict


class Repeats(Learner):
    """Believes a number once the next two frames have shown it too, and zero at once."""

    def propose(self, subject, look):
        agreeing = []

        def judge(_, later):
            agreeing.append(later.frame == look.frame)
            return Verdict.DROP if not all(agreeing) else Verdict.ADOPT if len(agreeing) == 2 else Verdict.PENDING

        return None if look.frame == subject else Trial(lambda _: look.frame, judge if look.frame else None)


def believed(frames):
    learner, belief = Repeats(), None
    return [belief := learner.step(belief, Look(frame, None, 0.0, 0.0)) for frame in frames]


def test_a_candidate_is_adopted_once_later_frames_bear_it_out():
    assert believed([1, 1, 1, 1]) == [None, None, 1, 1]


def test_the_frame_that_drops_a_candidate_may_propose_the_next():
    assert believed([1, 1, 2, 2, 2]) == [None, None, None, None, 2]


def test_what_is_in_force_stays_through_a_trial_that_fails():
    assert believed([1, 1, 1, 2, 2, 1]) == [None, None, 1, 1, 1, 1]


def test_a_candidate_that_its_own_frame_proves_is_adopted_at_once():
    assert believed([1, 1, 1, 0]) == [None, None, 1, 0]
