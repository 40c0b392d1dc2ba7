"""The optimiser's tuned numbers.

Dose is in units of the highest prescription, and weights and penalties are against 1 for the
squared error of one target point, so the numbers hold for any fraction size and any grid.
"""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Weights:
    """The objective. A price is on dose, or on one fraction's BED; the others are on squares."""

    hot_from: float = 1.04  # share of a target's prescription, above which excess counts
    hot: float = 30.0
    soft_floor: float = 15.0  # on a shortfall, while the points to cover are being chosen
    step_per_mm: float = 0.025  # how fast dose falls from a higher level into a lower one
    step_pull: float = 0.2  # what is left of the lower level's pull meanwhile
    shell_mm: float = 3.0  # round the targets; at least one point deep
    shell_from: float = 0.93
    shell: float = 0.3
    ring_mm: float = 20.0
    ring_price: float = 0.004  # falling to nothing across the ring
    tissue_price: float = 0.001
    organ_price: float = 0.004  # in organs with limits ...
    organ_volumes: float = 4.0  # ... and less if they exceed the targets' volume so many times
    spare_price: float = 0.02  # on a [[spare]]'s mean BED, for each target point
    smoothing: float = 0.015  # on each spot's own dose, which spreads the weight over more spots
    ripple: float = 0.7  # this and the next: see `roughness`
    bends: float = 20.0
    rough_mm: float = 8.0  # bends count up to this far from the targets
    # An estimated scenario flatters a target, so its goals are aimed this much further inside.
    coverage_allowance: float = 0.0075
    maximum_allowance: float = 0.015


@dataclass(frozen=True)
class Detail:
    """The most points of each kind that the solver works on. The audit looks at all of them."""

    target: int = 16_000
    shell: int = 8000
    scenario: int = 5000  # of the targets, in each scenario
    limit: int = 4000
    spared: int = 800


@dataclass(frozen=True)
class Ties:
    """The penalties that hold no goal."""

    rough: float  # on the roughness's copy
    spot: float  # ties u to its feasible copy, in units of the column's squared norm


@dataclass(frozen=True)
class Penalties:
    """A point whose bound is in play needs a stiff one; elsewhere that only holds the dose back."""

    target: float = 10.0
    shell: float = 4.0  # times its weight
    idle: float = 0.02
    loose: float = 0.5  # under a floor or ceiling on dose that is not in play
    stiff: float = 40.0
    medium: float = 4.0
    slack: float = 1.0
    near_bed: float = 0.15  # within this share of its bound, a point's bound is in play
    near_dose: float = 0.02
    ties: Ties = Ties(rough=5.0, spot=0.5)
    settled_ties: Ties = ties  # once it is known which bounds are in play
    urging: float = 4.0  # the factor on a goal that is slow to be met ...
    most_urgent: float = 64.0  # ... and how far that may go
    # One scale multiplies them all. ADMM is quickest when multiplier over penalty is a small
    # part of the dose.
    first_scale: float = 0.15
    scale_per_force: float = 60.0
    scale_range: tuple[float, float] = (1e-3, 1e4)
    lean: float = 2.0  # towards a stiffer scale, while a goal is missed
    balance_every: int = 5  # rounds; a new scale costs the acceleration its memory


@dataclass(frozen=True)
class Budgets:
    """The most force, for each target point, that a goal may exert before it gives way."""

    least: float = 1.0
    ratio: float = 8.0  # to the next better standing
    robust_coverage: float = 3.0  # times that of the maxima, which share its standing
    raises: int = 2  # by that ratio again, while a lesser goal stands in its way
    nearly_met: float = 0.05  # a goal that gives way by less gets one raise in any case
    pressing: float = 0.02  # from this share of a goal's force, another stands in its way ...
    named: int = 3  # ... and the strongest so many are named as at odds with it


@dataclass(frozen=True)
class Stages:
    round: int = 10  # iterations between two looks at the goals
    stride: int = 2  # iterations between two accelerated jumps
    sketch_rounds: int = 4
    soft_rounds: int = 3
    relaxing_rounds: tuple[int, int] = (4, 12)  # the least and the most
    pricings: tuple[int, int] = (1, 4)  # likewise
    fresh: float = 0.15  # of the spots in play, at each pricing
    worth_dropping: float = 0.3  # of them, once they are fixed off
    progress: float = 0.003  # the least fall of a miss that is worth another pricing
    hard_from: float = 0.03  # a miss
    settled_from: float = 0.01  # a miss, and a change of the objective
    settle_rounds: int = 20
    spot_rounds: int = 4
    decided_share: float = 0.4  # of the spots between zero and their minimum, at each stage
    decided_at_least: int = 3
    final_rounds: int = 400
    escalate_every: int = 12  # rounds
    audits: int = 6  # after the last stage
    window: int = 3  # rounds over which the objective must be steady
    steady: tuple[float, float] = (1e-5, 2e-3)  # the range of its change that counts as steady
    steady_per_entry: float = 2e-10  # the dearer a round, the more it must gain
    residual: float = 3e-4  # root mean square


@dataclass(frozen=True)
class Search:
    """Choosing beams and shares."""

    detail: Detail = field(default_factory=lambda: Detail(700, 300, 60, 250, 150))
    spots_per_beam: int = 800
    # A factor on the weights' `smoothing`, for the roughness that a sketch lacks. Without it a
    # sketch uses only a beam's harmless spots, which a smooth plan cannot.
    smoothing: float = 30.0
    rounds: int = 4  # from a warm start; twice that from a cold one
    rough_miss: float = 0.02  # a rough solve may miss a goal by this much ...
    miss_price: float = 10.0  # ... and beyond that, a percent counts as so many of organ BED
    kept_share: float = 0.7  # of the beams, at each step of thinning them out
    plan_solves: int = 50  # rough ones, for each stage of a search
    finalists: int = 2  # solved in full at a time ...
    uncertain: float = 0.15  # ... of those within this share of the best
    ease: float = 2.0  # how much a low objective counts, once the leaders have missed a goal
    small_entries: float = 1e6  # a sketch this small can afford ...
    small_factor: int = 3  # ... so many times all that
    gain: float = 0.003  # the least that counts, as a share of organ BED
    further_plan_gain: float = 0.01


@dataclass(frozen=True)
class Robust:
    """What changes when goals must hold in every scenario, which takes far more force."""

    smoothing: float = 10.0  # a factor on the weights' `smoothing`, `ripple` and `bends`
    budgets: float = 8.0  # a factor, to match
    scale_range: tuple[float, float] = (1e-3, 1e7)  # the penalties' scale follows that force
    settled_ties: Ties = Ties(rough=0.02, spot=0.03)  # rising too, they would hold the weights back
    pricings: int = 4  # the least: a sketch hardly feels which spots the scenarios need
    steady: float = 5e-3  # the most: its objective creeps on long after the goals are met
    swap_within: float = 0.02  # few points bear all the force, and would swap back and forth


@dataclass(frozen=True)
class Settings:
    weights: Weights = field(default_factory=Weights)
    detail: Detail = field(default_factory=Detail)
    sketch: Detail = field(default_factory=lambda: Detail(1500, 500, 100, 120, 40))
    penalties: Penalties = field(default_factory=Penalties)
    budgets: Budgets = field(default_factory=Budgets)
    stages: Stages = field(default_factory=Stages)
    search: Search = field(default_factory=Search)
    robust: Robust = field(default_factory=Robust)

    margin: float = 0.004  # how far inside each bound the solver aims, as a share of it
    watch_from: float = 0.03  # the audit adds the points within this share of a maximum
    relaxation: float = 1.6
    # Plans leave the same points uncovered: if each chose its own, the summed dose would be short
    # in all of those. A plan has its own say only where it stands this far from the others, as at
    # a point that its beams hardly reach.
    own_say_from: float = 0.5
    # A point that a dose-volume goal binds changes places with an exempt one only if their doses
    # are this near, however hard it presses.
    swap_within: float = float("inf")

    # Spots in play in each plan. More give a more even dose, at the cube of the cost.
    columns: int = 2600
    columns_in_all: int = 12_000  # few plans share these instead ...
    most_columns: int = 4000  # ... up to so many each
    columns_up_to_cc: float = 150.0  # a larger target gets more
    useless: float = 1e-3  # a spot that gives the target this share of a typical one's is not used
    factor_bytes: float = 2e9
    factor_rows: float = 2.0  # for each spot in play; more rows than that are sampled
    threads_pay_from: int = 200_000  # matrix entries

    def for_robust_plans(self) -> "Settings":
        own, weights, stages = self.robust, self.weights, self.stages
        smoothing = {
            k: own.smoothing * getattr(weights, k) for k in ("smoothing", "ripple", "bends")
        }
        return replace(
            self,
            weights=replace(weights, **smoothing),
            budgets=replace(self.budgets, least=own.budgets * self.budgets.least),
            penalties=replace(
                self.penalties, scale_range=own.scale_range, settled_ties=own.settled_ties
            ),
            stages=replace(
                stages,
                pricings=(own.pricings, stages.pricings[1]),
                steady=(stages.steady[0], own.steady),
            ),
            swap_within=own.swap_within,
        )
