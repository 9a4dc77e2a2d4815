"""The state machine of Newton's method. The driver in `outer_loops.py` and `Newton` report the events."""

from enum import Enum, auto


class Event(Enum):
    """What can end a phase."""

    CRAWL = auto()  # the semismooth steps are too short, or too many
    CHATTER = auto()  # α is too small for the mesh, so that v̂ jumps between its bounds within cells
    NEW_RAMPS = auto()  # `ControlCoupling.widen_ramps` has changed the problem
    OUT_OF_STEPS = auto()


class Phase(Enum):
    """What Newton's method does when it is asked to solve. It starts in SEMISMOOTH on each mesh.

    from                  on            to          because
    SEMISMOOTH            CRAWL         POLISHING   the central path leads near the optimum, where steps are full
    any but INTERIOR      CHATTER       INTERIOR    the central path's control is easier to find than v̂, and better
    any but INTERIOR      NEW_RAMPS     SEMISMOOTH  the new problem may need a central path of its own
    SEMISMOOTH, POLISHING OUT_OF_STEPS  FAILED      the judge can bound any iterate, only less sharply
    """

    SEMISMOOTH = auto()  # semismooth steps with a line search; the control is v̂
    POLISHING = auto()  # the same from the end of the central path, which is not taken twice
    INTERIOR = auto()  # the control is the central path's, and each solve is one linear step. This phase is final
    FAILED = auto()  # no steps

    def after(self, event: Event) -> "Phase":
        """Return the phase that follows this one."""
        match self, event:
            case Phase.SEMISMOOTH, Event.CRAWL:
                return Phase.POLISHING
            case Phase.SEMISMOOTH | Phase.POLISHING | Phase.FAILED, Event.CHATTER:
                return Phase.INTERIOR
            case Phase.SEMISMOOTH | Phase.POLISHING | Phase.FAILED, Event.NEW_RAMPS:
                return Phase.SEMISMOOTH
            case Phase.SEMISMOOTH | Phase.POLISHING, Event.OUT_OF_STEPS:
                return Phase.FAILED
        raise AssertionError(f"{event} cannot occur in {self}")
