//! Plain traffic, for measuring the simulator itself.

mod ping;

use misrule::Catalogue;

pub fn register(catalogue: &mut Catalogue) {
    catalogue.add(
        "ping",
        "Nodes that call each other in turn: the benchmark load",
        ping::Ping::default(),
    );
}
