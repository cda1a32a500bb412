"""GMM standard errors of a fit in blocks: from its sums by cell where those suffice, and otherwise from two passes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from skdid._blocks.aggregate import ClusterWeights, Terms
from skdid._blocks.block import Block, Blocks
from skdid._blocks.block_fit import BlockClusters, BlockFit
from skdid._effects.records import Uncertainty
from skdid._inference.clusters import Variance
from skdid._inference.effective import REFIT_BELOW, ClusterCounts, refused
from skdid._linear.columns import dense, triangle
from skdid._linear.second_stage import SecondStage, StageGram
from skdid._two_stage import LeastSquaresInfluence, gmm_scores
from skdid._types import Additive, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.exceptions import TooLargeError


@dataclass(frozen=True)
class SharedProducts(Additive):
    """The parts of ``X2' w X1`` that belong to the effects and covariates which all blocks share."""

    effects: Floats
    covariates: Floats

    @classmethod
    def task(cls, terms: Terms, blocks: Blocks) -> Callable[[Block], "SharedProducts"]:
        return partial(cls.of, terms)

    @classmethod
    def of(cls, terms: Terms, block: Block) -> "SharedProducts":
        products = block.influence.with_second_stage(terms.stage(block), block.influence.first.rows)
        return cls(dense(products.effects), products.covariates)


@dataclass(frozen=True)
class _SharedInfluence:
    """The first-stage correction for one block's clusters, which move Y(0) in all blocks."""

    of_block: LeastSquaresInfluence
    shared: SharedProducts

    def subtract_from(self, scores: Floats, stage: SecondStage, share: Floats) -> None:
        target = self.of_block.with_second_stage(stage, self.of_block.first.rows)
        target = target._replace(effects=self.shared.effects, covariates=self.shared.covariates)
        self.of_block.first.fit.add_sandwich(scores, self.of_block.moments, target, -share)


@dataclass(frozen=True)
class _Scores:
    """Each cluster's scores. Units never span blocks, so their scores are reduced to a triangular QR factor."""

    root: Floats
    clusters_per_term: ClusterWeights
    is_by_unit: bool

    @classmethod
    def of(cls, terms: Terms, shared: SharedProducts, gram: StageGram, centre: Floats, block: Block) -> "_Scores":
        stage, is_by_unit = terms.stage(block), block.shared.cluster_labels is None
        influence, clusters = _SharedInfluence(block.influence, shared), block.influence.clusters
        scores = gmm_scores(influence, stage, clusters, centre, block.rows.effect, whole=gram)[:-1]
        clusters_per_term = ClusterWeights.of(terms.rule, terms.whole_sample, stage, gram, block)
        return cls(triangle(scores) if is_by_unit else scores, clusters_per_term, is_by_unit)

    def __add__(self, other: "_Scores") -> "_Scores":
        root = triangle(self.root, other.root) if self.is_by_unit else self.root + other.root
        return _Scores(root, self.clusters_per_term + other.clusters_per_term, self.is_by_unit)


@dataclass(frozen=True)
class BlockGMM(Variance):
    fit: BlockFit
    clusters: BlockClusters
    if_few: Variance | None = None
    """The jackknife that ``"auto"`` falls back on when there are very few effective clusters."""

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        root, treated, counts = self._scores(aggregation)
        spread = self.clusters.from_root(root, treated, "GMM")
        if self.if_few is None or counts.thinnest >= REFIT_BELOW:
            return spread, counts
        try:
            return self.if_few.with_counts(aggregation)
        except TooLargeError as refusal:
            return refused(spread, f"There is no standard error: the clusters are too few for GMM. {refusal}"), counts

    def _scores(self, aggregation: Aggregation) -> tuple[Floats, Ints, ClusterCounts]:
        """A root of the covariance, the clusters in each term, and the effective counts."""
        if aggregation.rule.by_timing and (by_cell := self.fit.sums.scores) is not None:
            return by_cell.root(aggregation, self.fit.blocks.empty.influence.first.fit), *by_cell.counts(aggregation)
        blocks, terms, shared = self.fit.sums_for(aggregation, SharedProducts.task)
        task = partial(_Scores.of, terms, shared, aggregation.gram, aggregation.centre)
        scores = blocks.total(task, "Finding standard errors")
        return scores.root, *scores.clusters_per_term.counts(aggregation.rule, aggregation.stage.slopes)
