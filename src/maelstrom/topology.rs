//! The neighbours that the broadcast workload suggests.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Topology {
    Grid,
    Line,
    Total,
    Tree,
    Tree2,
    Tree3,
    Tree4,
}

impl Topology {
    /// Whether two of `count` nodes are joined. `low` is less than `high`.
    fn joins(self, low: usize, high: usize, count: usize) -> bool {
        let side = (count - 1).isqrt() + 1;
        match self {
            Topology::Grid => high == low + side || (high == low + 1 && !high.is_multiple_of(side)),
            Topology::Line => high == low + 1,
            Topology::Total => true,
            Topology::Tree | Topology::Tree2 => low == (high - 1) / 2,
            Topology::Tree3 => low == (high - 1) / 3,
            Topology::Tree4 => low == (high - 1) / 4,
        }
    }

    pub(super) fn neighbours(self, names: &[String]) -> Map<String, Value> {
        let of = |one: usize| {
            let is_near =
                |&it: &usize| it != one && self.joins(one.min(it), one.max(it), names.len());
            (0..names.len()).filter(is_near).map(|other| names[other].clone()).collect()
        };
        names.iter().enumerate().map(|(index, name)| (name.clone(), of(index))).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_topology_has_its_shape() {
        let names: Vec<_> = (0..7).map(|index| index.to_string()).collect();
        for (topology, node, neighbours) in [
            (Topology::Grid, "2", json!(["1", "5"])),
            (Topology::Grid, "3", json!(["0", "4", "6"])),
            (Topology::Line, "3", json!(["2", "4"])),
            (Topology::Total, "0", json!(["1", "2", "3", "4", "5", "6"])),
            (Topology::Tree, "1", json!(["0", "3", "4"])),
            (Topology::Tree3, "1", json!(["0", "4", "5", "6"])),
            (Topology::Tree4, "1", json!(["0", "5", "6"])),
        ] {
            assert_eq!(topology.neighbours(&names)[node], neighbours, "{topology:?}");
        }
    }
}
