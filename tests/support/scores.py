from larzeh.evaluation.records import PHASES, Labels, pick_records
from larzeh.evaluation.scoring import TIGHT_TOLERANCE_S


def score_picker(picker, dataset):
    """Precision, recall, f1, mae_s and f1_tight (at 0.1 s) for P and S, at the picker's own thresholds."""
    labels, found, scores = Labels.of(dataset), pick_records(picker, dataset), {}
    for phase in PHASES:
        tight = found.matches(phase, labels, tolerance_s=TIGHT_TOLERANCE_S).score()
        scores[phase] = {**found.matches(phase, labels).score()._asdict(), "f1_tight": tight.f1}
    return scores
