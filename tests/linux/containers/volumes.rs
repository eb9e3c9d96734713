//! Mounts, and what a crash does to them.

use super::{Image, Layer, Site};
use crate::lifecycle::assert_in_order;

#[test]
fn nothing_writes_to_a_bind_mounts_source() {
    let script = "cat /data/old; rm /data/old; echo x > /data/new; echo has /data/*; mkdir /missing/x
        for try in 'touch /conf/x' 'rm /conf/old' 'chown db /conf/old' 'mv /data /moved' 'ln /data/new /tmp/new'; do $try || :; done";
    let site = Site::of_script(
        script,
        "volumes: ['./data:/data', './conf:/conf:ro', './missing:/missing']",
        &Image::new("db"),
    );
    for name in &["data/old", "conf/old"] {
        site.write(name, "as it was\n");
    }
    let read_only = "Read-only file system";
    assert_in_order(
        &site.story(""),
        &["as it was", "has /data/new", read_only, read_only, read_only, "busy", "cross-device"],
    );
    assert_eq!(site.path("data").read_dir().unwrap().count(), 1);
    assert!(site.path("data/old").exists() && !site.path("missing").exists());
}

#[test]
fn a_volume_loses_unsynced_writes_unless_another_server_can_write_to_it() {
    let compose = r#"
        x-misrule: {window: 2s}
        volumes: {own: , both: }
        services:
          init:
            image: db
            command: [sh, -c, "chown db /a /b; echo from-job > /a/seed"]
            volumes: ["own:/a", "both:/b"]
          db:
            image: db
            user: db
            command: [sh, -c, "echo finds /own/* /both/* /mem/*; sleep 2.5; touch /own/x /both/x /mem/x; sleep 1000"]
            volumes: ["own:/own", "both:/both"]
            tmpfs: /mem
            depends_on: {init: {condition: service_completed_successfully}}
          reader:
            image: db
            command: [sh, -c, "until [ -e /seen/x ]; do sleep 0.1; done; echo reader-sees /read/x*; sleep 1000"]
            volumes: ["both:/seen", "own:/read:ro"]"#;
    let site = Site::new(compose, &Image::new("db").with(Layer::default().file("a/of-image", "")));
    site.write(
        "f.toml",
        "fault = [{ kind = 'crash', target = 'db', unsynced = 'lose', at = '1s', for = '10ms' }]",
    );
    let lines = [
        "finds /own/of-image /own/seed /both/* /mem/*",
        "reader-sees /read/x",
        "finds /own/of-image /own/seed /both/x /mem/*",
        "a crash of db loses no write to /both",
    ];
    assert_in_order(&site.story(" --nemesis f.toml"), &lines);
}

#[test]
fn a_lock_in_a_shared_folder_holds_across_services_until_its_holder_crashes() {
    let compose = r#"
        x-misrule: {window: 2s}
        services:
          holder:
            image: db
            command: [sh, -c, "[ -e /all/inner/lock ] && sleep 1000; flock /all/inner/lock sleep 1000"]
            volumes: ["./shared:/all"]
          waiter:
            image: db
            command: [sh, -c, "sleep 1; flock -n /s/lock id || echo is-held; flock /s/lock sh -c 'echo is-taken'; sleep 1000"]
            volumes: ["./shared/inner:/s"]"#;
    let site = Site::new(compose, &Image::new("db"));
    site.write(
        "f.toml",
        "fault = [{ kind = 'crash', target = 'holder', at = '1s', for = '10ms' }]",
    );
    assert_in_order(&site.story(" --nemesis f.toml"), &["is-held", "crash", "is-taken"]);
}
