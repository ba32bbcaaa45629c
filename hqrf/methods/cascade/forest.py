"""A trained cascade, and how it predicts."""

from collections import Counter
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Shape
from hqrf.core.records import Record
from hqrf.imaging.boxes import box_start, enclosing
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods.cascade import layer_records
from hqrf.methods.cascade.atlas_prior import AtlasPrior, PriorUse, agreement
from hqrf.methods.cascade.cleanup import CleanUp, clean
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.context import map_names
from hqrf.methods.cascade.features.levels import VOXEL, body_depth, build_levels
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.layer import Layer
from hqrf.methods.cascade.layer_input import LayerInput, Overview, to_finer_level
from hqrf.methods.cascade.limb_model import LimbModel
from hqrf.methods.method import Prediction, StorableForest


@dataclass(frozen=True)
class CascadeForest(StorableForest):
    """Atlases if wanted, layers from coarse to fine, and a clean-up for each foreground class."""

    atlas_prior: AtlasPrior | None
    layers: tuple[Layer, ...]
    clean_up: tuple[CleanUp, ...]
    candidate_terms: int
    """How many terms each node chose from."""
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    constants: Constants
    voxel_graph: VoxelGraph
    limb_model: LimbModel | None = None
    """`None` if scans are not split into limbs."""

    def predict(self, image: Image, refine: bool = False) -> Prediction:
        cost = self.atlas_prior.cost if self.atlas_prior else lambda _: 0.0
        limbs = self.limb_model.find_limbs(image, cost) if self.limb_model else ()
        if self.limb_model is None or not limbs:
            return self._predict_whole(image, refine)
        found = [self._predict_whole(limb.cut_image(image), refine) for limb in limbs]
        return self.limb_model.merge(limbs, found, image.shape)

    def classify(self, roi: Image, prior: Probabilities | None, refine: bool) -> Probabilities:
        """The layers, the refinement and the clean-up, on the part of a scan around its prior."""
        probabilities = self._run_layers(roi, prior)
        if refine:
            probabilities = refine_voxels(probabilities, roi, self.voxel_graph)
        return clean(probabilities, self.clean_up, roi.spacing_mm)

    def _predict_whole(self, image: Image, refine: bool) -> Prediction:
        prior = self.atlas_prior.find(image, len(self.clean_up)) if self.atlas_prior else None
        roi = self._prior_use.find_roi(image, prior if self._prior_is_feature else None)
        part, prior = image.cropped(roi), prior.cropped(roi) if prior else None
        probabilities = self.classify(part, prior, refine)
        return Prediction(
            probabilities.uncropped(roi, image.shape),
            agreement(probabilities, prior) if prior else (),
        )

    @property
    def _tree_classes(self) -> tuple[str, ...]:
        return self.limb_model.tree_classes(self.classes) if self.limb_model else self.classes

    @property
    def _prior_is_feature(self) -> bool:
        return self.atlas_prior is not None and self.atlas_prior.prior_is_feature

    @property
    def _prior_use(self) -> PriorUse:
        return self.atlas_prior.use if self.atlas_prior else PriorUse()

    def _run_layers(self, image: Image, prior: Probabilities | None) -> Probabilities:
        cells, constants = [layer.scale.cell for layer in self.layers], self.constants
        levels, use = build_levels(image, cells), self._prior_use
        priors = {cell: prior.pooled(cell) for cell in levels if prior and self._prior_is_feature}
        level, first_prior = levels[cells[0]], priors.get(cells[0])
        overview = Overview(level, body_depth(level, constants.tissue_threshold), first_prior)
        first = LayerInput(level, overview, first_prior, first_prior, use.search_mm, constants)
        fields = self.layers[0].apply(first)
        if prior and not self._prior_is_feature:
            pairs = zip(fields, prior.pooled(level.cell).fields, strict=True)
            fields = [_mixed(own, other, use.first_layer_share) for own, other in pairs]

        def result_in(cell: Shape) -> Probabilities:
            """The last layer's result, in cells of this size."""
            both = (priors[level.cell], priors[cell]) if priors else None
            return to_finer_level(fields, level, levels[cell], both, constants)

        for layer, cell in zip(self.layers[1:], cells[1:], strict=True):
            inherited, level = result_in(cell), levels[cell]
            own_prior = priors.get(cell)
            fields = layer.apply(LayerInput(level, overview, own_prior, inherited, None, constants))
        return result_in(VOXEL)

    def describe(self) -> dict[str, Any]:
        """The size of each layer, and the features by their share of all nodes' coefficients."""
        layers = []
        usage: Counter[str] = Counter()
        for number, layer in enumerate(self.layers, 1):
            shared = layer.distinct_trees()
            nodes = sum(trees.n_nodes for trees in shared)
            terms = sum(trees.left.size for trees in shared) / max(nodes, 1)
            layers.append(
                {
                    "layer": number,
                    "cell_mm": layer.scale.cell_mm,
                    "classes": sum(ensemble is not None for ensemble in layer.ensembles),
                    "trees": sum(len(trees.roots) for trees in shared),
                    "nodes": nodes,
                    "terms_per_node": terms,
                    "sparsity": 1 - terms / self.candidate_terms,
                }
            )
            usage.update(self._usage(layer, inherits=number > 1 or self._prior_is_feature))
        total = usage.total()
        return {
            "layers": layers,
            "features": [{"name": n, "share": s / total} for n, s in usage.most_common() if s > 0],
            "clean_up": dict(zip(self._tree_classes[1:], map(str, self.clean_up), strict=True)),
            "atlases": len(self.atlas_prior.atlases) if self.atlas_prior else 0,
            "by_limb": bool(self.limb_model and self.limb_model.learned_pairs),
            "patient_data": self.atlas_prior.patient_data() if self.atlas_prior else "no voxels",
        }

    def _usage(self, layer: Layer, inherits: bool) -> Counter[str]:
        usage: Counter[str] = Counter()
        features = layer.features.names(self.channels, layer.scale.cell_mm)
        for ensemble in filter(None, layer.ensembles):
            landmarks = [self._tree_classes[index + 1] for index in ensemble.landmarks]
            names = features + position_names(landmarks if inherits else None)
            strengths = np.zeros(len(names) + 1)  # the last entry takes the constant
            for trees in (booster.trees for booster in ensemble.boosters):
                np.add.at(strengths, trees.term_features(), trees.strengths[:, None])
            for name, strength in zip(names, strengths.tolist(), strict=False):
                usage[name] += strength  # type: ignore[assignment]
        return usage

    def to_record(self) -> Record:
        return {
            "atlas_prior": self.atlas_prior.to_record() if self.atlas_prior else {},
            "layers": list(map(layer_records.layer_record, self.layers)),
            "clean_up": [asdict(step) for step in self.clean_up],
            "candidate_terms": self.candidate_terms,
            "constants": asdict(self.constants),
            "voxel_graph": asdict(self.voxel_graph),
            "limb_model": self.limb_model.to_record() if self.limb_model else {},
        }

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "CascadeForest":
        stored = records.value(record, "limb_model", dict)
        limb_model = LimbModel.from_record(stored, len(classes)) if stored else None
        n_classes = len(limb_model.tree_classes(classes) if limb_model else classes)
        stored = records.value(record, "atlas_prior", dict)
        atlas_prior = AtlasPrior.from_record(stored, n_classes) if stored else None
        has_prior = bool(atlas_prior and atlas_prior.prior_is_feature)
        maps = partial(map_names, len(channels))
        layers = layer_records.read_layers(record, maps, n_classes - 1, has_prior)
        steps = list(map(CleanUp.from_record, records.values(record, "clean_up", dict)))
        records.require(len(steps) == n_classes - 1, "a clean-up for each class")
        return cls(
            atlas_prior,
            layers,
            tuple(steps),
            records.integer(record, "candidate_terms", 1, 2**31),
            channels,
            classes,
            records.constants(record, "constants", Constants),
            records.constants(record, "voxel_graph", VoxelGraph),
            limb_model,
        )


def _mixed(first: Field, second: Field, share_of_second: float) -> Field:
    box = enclosing([first.box, second.box])
    values = (1 - share_of_second) * first.within(box) + share_of_second * second.within(box)
    return Field(values, box_start(box))
