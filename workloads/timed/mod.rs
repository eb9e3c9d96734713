//! Commit by a deadline, after Davidson, Lee and Wolfe, "Timed atomic commitment" (1989).
//!
//! No protocol can promise all or nothing by a deadline. These promise that nobody disagrees, and that
//! by the deadline the caller knows who has finished.

mod block;
mod caller;
mod participant;
mod plain;
mod robots;
mod timing;

use misrule::Catalogue;

use self::plain::Plain;
use self::timing::Protocol;

pub fn register(catalogue: &mut Catalogue) {
    catalogue
        .add("ct2pc", "Centralised timed two-phase commit", Plain::new(Protocol::Ct2pc))
        .add("dt2pc", "Decentralised timed two-phase commit", Plain::new(Protocol::Dt2pc))
        .add(
            "naive-timed-2pc",
            "Two-phase commit cut off at a deadline: a slow vote leaves no time to act",
            Plain::new(Protocol::Naive),
        )
        .add(
            "robots",
            "Two arms lift a container off a moving belt, by timed commit",
            robots::Robots::default(),
        );
}
