//! The Python module of ready clients, on stores in the client's own memory.

use std::process::Command;
use std::sync::LazyLock;

use crate::support::{Project, Ran};

/// What is on the path may be a script that takes longer to find Python than a run does.
static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let asked = Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output();
    String::from_utf8(asked.expect("these tests need python3").stdout).unwrap().trim().to_owned()
});

/// `methods` are those of a subclass of `base`. They keep their state in `db`.
fn project(model: &str, base: &str, methods: &str) -> Project {
    let file = format!(
        "window = '3s'\nclients_end = true\nmodel = {model}\n[[role]]\nname = 'client'\n\
         client = true\ncommand = [{:?}, '{{here}}/client.py']",
        *PYTHON
    );
    let project = Project::new(&file, "");
    let methods: String = methods.lines().map(|line| format!("    {}\n", line.trim())).collect();
    let head = "import misrule, os, time\ndb = []\ndef throw(error): raise error\n";
    project.write(
        "client.py",
        &format!("{head}class Client(misrule.{base}):\n{methods}misrule.run(Client)\n"),
    );
    project
}

fn run(model: &str, base: &str, methods: &str) -> Ran {
    project(model, base, methods).run("run c.toml --seeds 1 --no-shrink")
}

const READ: &str = "def read(self): return db[-1] if db else None\n";

#[test]
fn each_client_passes_a_right_store_and_catches_a_wrong_one() {
    for (model, base, methods, (right, wrong)) in [
        (
            "'cas-register'",
            "Register",
            "def read(self): return str(db[-1]).encode() if db else None
             def write(self, value): db.append(value)
             def cas(self, old, new): return db[-1:] == [old] and not db.append(new)",
            ("db[-1])", "db[0])"),
        ),
        (
            "'set'",
            "Set",
            "def add(self, element): db.append(element)
             def read(self): return ((it,) for it in db[0:])",
            ("0:", "1:"),
        ),
        (
            "'counter'",
            "Counter",
            "async def add(self, amount): db.append(amount)
             def read(self): return sum(db[0:])",
            ("0:", "1:"),
        ),
        (
            "'bank'\ntotal = 100",
            "Bank",
            "def setup(self): db[:] = [self.balance] * self.accounts
             def read(self): return db
             def transfer(self, a, b, n): db[a] >= n or throw(misrule.Refused); db[a] -= n; db[b] += n",
            ("+= n", "+= 1"),
        ),
        (
            "'list-append'",
            "ListAppend",
            "def step(self, f, key, value): return db.append((key, value)) if value else [v for k, v in db if k == key][0:]
             def transact(self, steps): return [it for it in [self.step(*s) for s in steps] if it is not None]",
            ("0:", "1:"),
        ),
        (
            "'queue'",
            "Queue",
            "def enqueue(self, value): db.append(value)
             def dequeue(self): return db.pop(0) if db else None",
            ("pop(0)", "pop()"),
        ),
        (
            "'total-queue'",
            "Queue",
            "def enqueue(self, value): db.append(value)
             def dequeue(self): return db[0] if db else None
             def acknowledge(self): del db[:1]",
            (":1", ":2"),
        ),
        (
            "'mutex'",
            "Lock",
            "def acquire(self): return not db and not db.append(1)
             def release(self): return bool(db.pop())",
            ("bool(", "not ("),
        ),
    ] {
        run(model, base, methods).expect(0, "Verdict: holds");
        run(model, base, &methods.replace(right, wrong)).expect(1, "consistency is violated");
    }
}

#[test]
fn a_queue_has_lost_nothing_if_a_panic_comes_before_the_drain() {
    let methods = "reads = 0
        def enqueue(self, value): db.append(value); len(db) > 3 and os._exit(3)
        def dequeue(self): return db.pop(0) if db else None";
    let ran = run("'total-queue'", "Queue", methods);
    ran.expect(1, "no-panic is violated");
    assert!(!ran.text.contains("consistency is violated"), "{}", ran.text);
    assert!(!ran.text.contains("assertions"), "the program has none: {}", ran.text);
}

#[test]
fn an_exception_is_info_unless_it_is_a_refusal() {
    let write =
        "def write(self, value): db.append(value); len(db) % 2 and throw(EOFError('cut'))\n";
    run("'register'", "Register", &format!("{READ}{write}")).expect(0, "holds");
    run("'register'", "Register", &format!("{READ}{write}refusals = (EOFError,)"))
        .expect(1, "aborted read");
}

#[test]
fn an_operation_that_hangs_is_given_up_and_may_still_take_effect() {
    let write = "timeout = 0.3
        def write(self, value): os.urandom(1)[0] % 2 and time.sleep(1); db.append(value)\n";
    project("'register'", "Register", &format!("{READ}{write}"))
        .run("replay c.toml --seed 0 --all")
        .expect(0, "write: it timed out");
}

#[test]
fn a_mistake_in_the_code_is_never_an_unknown_outcome() {
    for (write, cause) in [
        ("def write(self, value): bd.append(value)", "NameError: name 'bd'"),
        ("def write(self, value): db.add(value)", "AttributeError"),
        ("def write(self): pass", "TypeError"),
        ("def write(self, value): throw(OSError('bad query'))", "`write` never worked"),
        ("def wirte(self, value): pass", "Client needs a method `write`"),
        ("def write(self, value): pass\ndef open(self): conect()", "NameError"),
    ] {
        run("'register'", "Register", &format!("{READ}{write}")).expect(1, cause);
    }
}
