//! `misrule suite`.

use crate::sandbox::Sandbox;

fn status_of(case: &str) -> i32 {
    let sandbox = Sandbox::new();
    sandbox.write("s.toml", format!("[[case]]\nid = 'A'\nworkload = '2pc'\nseeds = 5\n{case}"));
    let ran = sandbox.run("suite s.toml");
    assert_eq!(sandbox.read("misrule-out/suite/junit.xml").contains("<failure"), ran.status == 1);
    ran.status
}

#[test]
fn a_case_is_met_only_by_what_it_expects() {
    let blocked = "fault = [{ kind = 'crash', target = 'coordinator', on = { receive = 'Yes' } }]";
    for (case, status) in [
        ("expect = { metrics = { 'messages / runs' = 6 } }", 0),
        ("expect = { metrics = { messages = { max = 29 } } }", 1),
        ("expect = 'holds'\nfault = [{ kind = 'drop', message = 'Abort' }]", 1),
        (&format!("{blocked}\nexpect = {{ violates = 'deadline' }}"), 0),
        (&format!("{blocked}\nexpect = {{ violates = 'atomicity' }}"), 1),
        (&format!("{blocked}\nexpect = 'holds'"), 1),
        ("set = { participants = 0 }\nexpect = { refused = 'at least 1' }", 0),
        ("expect = { refused = 'at least 1' }", 1),
    ] {
        assert_eq!(status_of(case), status, "{case}");
    }
}

#[test]
fn tags_choose_cases() {
    let sandbox = Sandbox::new();
    let case = |id, tag| {
        format!("[[case]]\nid = '{id}'\ntags = '{tag}'\nworkload = '2pc'\nexpect = 'holds'\n")
    };
    sandbox.write("claims.toml", case("A", "long") + &case("B", "short"));
    assert_eq!(sandbox.json("suite . --tag long")["id"], "A");
    assert_eq!(sandbox.json("suite . --skip-tag long")["id"], "B");
}

#[test]
fn a_malformed_suite_is_refused_with_its_line() {
    let sandbox = Sandbox::new();
    for (rest, words) in [
        ("worklod = '2pc'", ["s.toml:4:", "`workload`"]),
        ("workload = '2pd'\nexpect = 'holds'", ["s.toml:2:", "`2pc`"]),
        ("workload = '2pc'\nexpect = 'violated'", ["s.toml:5:", "violates"]),
        ("workload = '2pc'\nexpect = { violates = 'atomicty' }", ["s.toml:2:", "`atomicity`"]),
    ] {
        sandbox.write("s.toml", format!("\n[[case]]\nid = 'A'\n{rest}"));
        sandbox.refuses("suite s.toml", &words);
    }
}
