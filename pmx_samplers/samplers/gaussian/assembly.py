"""The structure of a Gaussian block: its products of affine forms, and where they meet in Ω."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers.core.cost import FLOP
from pmx_samplers.core.layout import NEGLIGIBLE_WORK, Layout, SparseLayout, find_layout
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.affine import Affine
from pmx_samplers.graph.algebra.quadratic import Product, QuadraticForms
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import Varying, positions, size_of
from pmx_samplers.linalg.symbolic import MAX_ENTRIES
from pmx_samplers.samplers.gaussian.basis import Basis, Rebase, RebasingForms
from pmx_samplers.samplers.gaussian.sub_blocks import sub_blocks
from pmx_samplers.samplers.gaussian.sums import Sums

Owned = tuple[Variable, Product]
"""A product, and the variable or Potential in whose logp it is."""

JOINT_WORK, JOINT_ADVANTAGE = 2e6, 30
"""A joint factor may take so much work, and so much more for each entry of Ω, before sub-blocks
in turn are the better way."""


class TooLargeError(UnsupportedModelError):
    """A block has no factor within the limit of memory."""


class Assembly:
    """The `products` that `find` gives for the `forms`, in the `basis` that suits them.

    Attributes
    ----------
    cost
        Of summing the precision and factoring it, or of doing so for each sub-block.
    dense_squares
        The products that stay out of the `pattern`, as the dense rows of a sparse layout.
    sub_blocks
        Overlapping sets of elements, if the block is better drawn by those in turn.
    """

    def __init__(
        self,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        find: Callable[[QuadraticForms], list[Owned]],
    ) -> None:
        self.rvs, self.fold = rvs, graph.fold
        self.inputs = [graph.inputs[rv] for rv in rvs]
        self.size = sum(map(size_of, self.inputs))
        self._change: sparse.csr_array | None = None
        self._ranks: np.ndarray | None = None
        self._layout: Layout | None = None
        seen: set[tuple[Variable, Variable]] = set()
        while True:
            self.forms = RebasingForms(self.inputs, self.fold, self._change, seen, self._ranks)
            try:
                self.products = find(QuadraticForms(self.inputs, self.fold, self.forms))
            except Rebase as better:
                self._change = better.basis
                continue
            self._lay_out()
            if not self.forms.left_out:
                break
            seen.update(self._sums_as_rows())
            self._ranks = np.arange(self.size) if self.sub_blocks else np.argsort(self.layout.order)
        self.cost = self._cost()

    @property
    def layout(self) -> Layout:
        """That of the joint factor, or a refusal."""
        if not self._layout and self.sub_blocks:
            self._layout = self._layout_within(np.inf)
        if not self._layout:
            raise self._too_large("its factor would take")
        return self._layout

    @cached_property
    def basis(self) -> Basis:
        """From the layout's coordinates to the block's values."""
        return Basis(self._change, self.layout.order)

    @cached_property
    def sums(self) -> Sums:
        """What adds up products in the layout."""
        return Sums(self.forms, self.fold, self.layout, self.dense_squares)

    def _cost(self) -> float:
        if self.sub_blocks:
            return float(sum(3 * self.pattern[x][:, x].nnz for x in self.sub_blocks))
        work = sum(self.sums.work(product) for _, product in self.products)
        return FLOP * self.layout.cost + self.layout.size + work

    @cached_property
    def cost_of_weights(self) -> float:
        """The part of its `cost` that is saved as long as the products' weights stay."""
        return sum(
            self.sums.work(x)
            for _, x in self.products
            if all(part.is_constant for part in self.forms.parts(x.left).forms)
        )

    def describe(self) -> str:
        """The structure and its cost, in a few words."""
        if self.sub_blocks:
            return f"{len(self.sub_blocks)} overlapping sub-blocks in turn, O(rows)"
        return self.layout.describe()

    def _lay_out(self) -> None:
        self.dense_squares = self._dense_squares()
        priors = others = sparse.eye_array(self.size, dtype=bool, format="csr")
        for owner, product in self.products:
            if product not in self.dense_squares and (own := self._pattern(product)) is not None:
                priors, others = (
                    (priors + own, others) if owner in self.rvs else (priors, others + own)
                )
        self.pattern = (priors + priors.T + others + others.T).tocsr()
        self.sub_blocks: list[np.ndarray] = []
        if self.size**3 > JOINT_WORK and not self.dense_squares:
            self.sub_blocks = sub_blocks(self.pattern, priors)
        most_work = JOINT_WORK + JOINT_ADVANTAGE * self.pattern.nnz if self.sub_blocks else np.inf
        self._layout = self._layout_within(most_work)
        if self._layout:
            self.sub_blocks = []
        elif not self.sub_blocks:
            raise self._too_large("its factor would take")

    def _layout_within(self, most_work: float) -> Layout | None:
        rows = sum(x.size for x in self.dense_squares)
        return find_layout(self.pattern, self._ranks, rows, most_work)

    def _dense_squares(self) -> list[Product]:
        """Those whose few rows are so long that their products would cost more to factor."""
        found, work = [], 0.0
        for _, product in self.products:
            form = self.forms(product.left) if product.left is product.right else None
            if form and isinstance(form.positions, Constant) and form.slots > 2 * product.size:
                found.append(product)
                work += (
                    np.count_nonzero(np.bincount(form.positions.data.ravel() + 1))
                    * form.slots**2
                    / 6
                )
        rows = sum(x.size for x in found)
        return found if work > max(2 * self.size * rows**2, NEGLIGIBLE_WORK) else []

    def _sums_as_rows(self) -> list[tuple[Variable, Variable]]:
        """The sums that are only squared, as an ICAR's is. Running sums would fill in a map."""
        if self.sub_blocks or not isinstance(self.layout, SparseLayout):
            return []
        found = []
        for total, scale in self.forms.left_out:
            above = Varying([total])
            users = [x for _, x in self.products if x.left in above or x.right in above]
            if all(x.left is x.right and x.size == size_of(total) for x in users):
                found.append((total, scale))
        rows = sum(size_of(total) for total, _ in found)
        return found if self.size * rows**2 < self.layout.cost else []

    def _pattern(self, product: Product) -> sparse.csr_array | None:
        """The entries off the diagonal that it can touch, at any value of the other variables."""
        left, right = self.forms(product.left), self.forms(product.right)
        if not (left.slots and right.slots) or (left is right and left.slots == 1):
            return None
        reads = others = self._reads(left, product.left, product.shape)
        if left is not right:
            others = self._reads(right, product.right, product.shape)
        elif (full := np.diff(reads.indptr) == reads[:1].nnz).all():
            same = (reads.indices.reshape(full.size, -1) == reads[:1].indices).all()
            reads = others = reads[:1] if same else reads  # as in a regression
        self._require_room(np.minimum(np.diff(others.indptr) @ reads, self.size).sum())
        return reads.T @ others

    def _reads(self, form: Affine, variable: Variable, shape: tuple[int, ...]) -> sparse.csr_array:
        if isinstance(form.positions, Constant):
            used = form.positions.data >= 0
            columns, starts = form.positions.data[used], np.append(0, used.sum(axis=1).cumsum())
            entries = np.ones(columns.size, dtype=bool), columns, starts
            reads = sparse.csr_array(entries, shape=(len(used), self.size))
        else:
            [reads] = find_reads([variable], own_elements(self.inputs), self.size, self.fold)
            if reads is None:
                self._require_room(self.size**2)
                return sparse.csr_array(np.ones((1, self.size), bool))[np.zeros(shape, int).ravel()]
            if self.forms.basis is not None:
                reads = reads @ self.forms.basis.astype(bool)
        if size_of(variable) == np.prod(shape):
            return reads
        return reads[np.broadcast_to(positions(variable), shape).ravel()]

    def _require_room(self, entries: int) -> None:
        if entries > MAX_ENTRIES:
            raise self._too_large("it has")

    def _too_large(self, what: str) -> TooLargeError:
        return TooLargeError(
            f"the precision of {names_of(self.rvs)} is too large: {what} over {MAX_ENTRIES:,} "
            "numbers; split the block, or use CompiledNUTS"
        )
