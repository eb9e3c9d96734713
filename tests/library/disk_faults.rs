//! What a disk keeps, and its faults.

use std::collections::BTreeSet;

use misrule::{Cluster, Node, Result};

use crate::probe::*;

/// Syncs record 0, buffers 1 and 2, and on a restart logs how many it finds.
fn writer(cluster: &mut Cluster<Message>) {
    async fn write(node: Node<Message>) -> Result {
        let disk = node.disk();
        if node.has_restarted() {
            let records = disk.records::<u8>()?;
            assert_eq!(records, [0, 1, 2][..records.len()]);
            node.log(records.len());
            return Ok(());
        }
        disk.append_synced(0_u8).await?;
        node.log("synced");
        disk.append(1_u8)?;
        Ok(disk.append(2_u8)?)
    }
    cluster.role("a", 1, write);
}

const CRASH: &str = "kind = 'crash', at = '10ms', for = '1ms'";

fn survivors(faults: &[&str]) -> String {
    let test = probe(writer, faults);
    let seen: BTreeSet<_> =
        (0..60).map(|seed| log_of(&test, seed).replace("synced ", "")).collect();
    seen.into_iter().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_crash_keeps_synced_records_and_some_first_part_of_the_rest() {
    assert_eq!(survivors(&[CRASH]), "1 2 3");
    assert_eq!(survivors(&[&format!("{CRASH}, unsynced = 'lose'")]), "1");
    assert_eq!(survivors(&[&format!("{CRASH}, unsynced = 'keep'")]), "3");
}

#[test]
fn a_torn_disk_always_loses_a_record() {
    let faults = [CRASH, "kind = 'disk', mode = 'torn'"];
    assert_eq!(survivors(&faults), "1 2");
    assert_eq!(counts(&probe(writer, &faults), "disk"), (1, 1));
}

#[test]
fn a_slow_disk_delays_the_sync() {
    let test = probe(writer, &["kind = 'disk', mode = 'slow', by = '30ms'"]);
    assert_eq!(timed_log(&test.history(0).unwrap()), "synced@31");
}

#[test]
fn a_node_that_returns_a_disk_error_starts_again_when_the_disk_works() {
    for mode in ["error", "full"] {
        let test = probe(writer, &[&format!("kind = 'disk', mode = '{mode}', for = '40ms'")]);
        assert_eq!(timed_log(&test.history(0).unwrap()), "0@40");
        assert_eq!(counts(&test, "disk"), (1, 1));
    }
}

#[test]
fn damage_to_a_synced_record_is_an_error_and_never_a_wrong_value() {
    let test = probe(
        writer,
        &[&format!("{CRASH}, unsynced = 'lose'"), "kind = 'disk', mode = 'corrupt', for = '50ms'"],
    );
    assert_eq!(timed_log(&test.history(0).unwrap()), "synced@1 1@50");
    assert_eq!(counts(&test, "disk"), (1, 1));
}
