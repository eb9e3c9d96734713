//! Atomic commit protocols, after Hill, "The design of robust protocols for distributed real-time
//! systems" (1990).

mod extended;
mod site;
mod three_phase;
mod two_phase;

use misrule::Catalogue;

pub fn register(catalogue: &mut Catalogue) {
    catalogue
        .add(
            "2pc",
            "Two-phase commit: always atomic, but it can block",
            two_phase::TwoPhase::default(),
        )
        .add(
            "e2pc",
            "Extended two-phase commit: never blocks, but survives only one crash",
            extended::Extended::default(),
        )
        .add(
            "3pc",
            "Three-phase commit: survives crashes without blocking, but not partitions",
            three_phase::ThreePhase::default(),
        );
}
