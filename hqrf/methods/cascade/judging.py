"""The choices after the last layer, each made by the out-of-bag Dice of the training scans."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqrf.analysis.overlap import defined_mean, dice_per_class
from hqrf.core.arrays import IGNORE, Array
from hqrf.core.parallel import each
from hqrf.imaging.belief import Belief
from hqrf.imaging.graph.voxels import VoxelGraph
from hqrf.methods.cascade import cleanup
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.features.levels import VOXEL
from hqrf.methods.cascade.forest import finish
from hqrf.methods.cascade.views import History, View

_log = logging.getLogger(__name__)

_GRAPH_SCANS = 6  # on which graph refinement is tried
_GRAPH_GAIN = 0.003  # the Dice that it must add to be worth its time

Steps = tuple[CleanUp, ...]


@dataclass(frozen=True)
class Judge:
    """The real scans after the last layer. The private methods are tasks for one scan."""

    scans: Sequence[View]
    history: History

    @property
    def no_clean_up(self) -> Steps:
        return (CleanUp(),) * len(self.history.blends)

    def score(self, steps: Steps, refine: bool) -> tuple[Array, Array]:
        """The Dice and the confidence ``[scan, foreground class]`` of the finished masks."""
        scores = each(partial(self._alone._score, steps, refine), self.scans, "out-of-bag Dice")
        dice, confidence = zip(*scores, strict=True)
        return np.array(dice), np.array(confidence)

    def choose_clean_up(self) -> Steps:
        """Each class's best steps, if together they also help where classes compete."""
        steps = self._best([cleanup.boundary_options()] * len(self.no_clean_up))
        sizes = zip(*each(self._alone._component_sizes, self.scans, "components"), strict=True)
        steps = self._best(list(map(cleanup.component_options, steps, sizes)))
        before, after = (self._mean_dice(s, refine=False) for s in (self.no_clean_up, steps))
        _log.debug("clean-up: Dice %.4f to %.4f", before, after)
        return steps if after > before else self.no_clean_up

    def graph_helps(self, steps: Steps) -> bool:
        """Whether refinement helps on a few scans, and then on all."""
        for judge in (replace(self, scans=self.scans[:_GRAPH_SCANS]), self):
            before, after = (judge._mean_dice(steps, refine) for refine in (False, True))
            _log.debug("graph refinement: Dice %.4f to %.4f", before, after)
            if after < before + _GRAPH_GAIN:
                return False
        return True

    @property
    def _alone(self) -> "Judge":
        """Without the scans, which a task need not carry to a cluster."""
        return replace(self, scans=())

    def _mean_dice(self, steps: Steps, refine: bool) -> float:
        return float(defined_mean(self.score(steps, refine)[0]).mean())

    def _best(self, options: Sequence[Sequence[CleanUp]]) -> Steps:
        """Of each class's options, the first with the highest Dice."""
        scores = zip(*each(partial(self._alone._try, options), self.scans, "clean-up"), strict=True)
        pairs = zip(options, scores, strict=True)
        return tuple(steps[int(defined_mean(dice).argmax())] for steps, dice in pairs)

    def _belief(self, scan: View) -> Belief:
        return scan.belief(self.history, scan.level(VOXEL))

    def _component_sizes(self, scan: View) -> list[Array]:
        labels = scan.labels()
        return [cleanup.component_sizes(labels == k + 1) for k in range(len(self.no_clean_up))]

    def _try(self, options: Sequence[Sequence[CleanUp]], scan: View) -> list[list[float]]:
        """The Dice of each class under each of its options, the other classes aside."""
        labels, scores = scan.labels(), []
        for index, (field, steps) in enumerate(
            zip(self._belief(scan).fields, options, strict=True)
        ):
            core = field.trimmed(0.1)
            inside, known = labels[core.box] == index + 1, labels[core.box] != IGNORE
            size = np.count_nonzero(labels == index + 1)
            masks = ((s.apply(core, scan.example.spacing_mm).values > 0.5) & known for s in steps)
            counts = [(np.count_nonzero(m & inside), np.count_nonzero(m) + size) for m in masks]
            scores.append([2 * shared / total if total else math.nan for shared, total in counts])
        return scores

    def _score(self, steps: Steps, refine: bool, scan: View) -> tuple[Array, list[float]]:
        belief = finish(
            self._belief(scan), scan.example.image(), steps, VoxelGraph() if refine else None
        )
        labels = belief.labels()
        return dice_per_class(labels, scan.labels(), len(steps) + 1), belief.expected_dice(labels)
