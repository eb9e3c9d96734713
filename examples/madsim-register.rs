//! A register on `madsim::net`, with madsim's own tasks and timers.
//!
//!     cargo madsim --example madsim-register -- run register --nemesis socket-chaos
//!     cargo madsim --example madsim-register -- run register --nemesis socket-chaos --set bug=apply-repeats

#[cfg(not(madsim))]
fn main() -> std::process::ExitCode {
    eprintln!("error: this example needs madsim; run `cargo madsim --example madsim-register`");
    std::process::ExitCode::from(254)
}

#[cfg(madsim)]
fn main() -> std::process::ExitCode {
    let mut catalogue = misrule::Catalogue::new();
    catalogue.add("register", "A register on madsim::net", register::Register::default());
    misrule::cli::main(&catalogue)
}

#[cfg(madsim)]
mod register {
    use std::collections::BTreeMap;
    use std::time::Duration;

    use madsim::net::Endpoint;
    use madsim::time::{sleep, timeout};
    use misrule::check::{Consistency, DeadlockFreedom};
    use misrule::{Cluster, Need, Node, Result, Workload};
    use serde::{Deserialize, Serialize};

    const REQUESTS: u64 = 0;
    const TIMEOUT: Duration = Duration::from_millis(40);

    #[derive(Default, Serialize, Deserialize)]
    pub struct Register {
        bug: Option<Bug>,
    }

    #[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
    #[serde(rename_all = "kebab-case")]
    enum Bug {
        /// The server applies a write again when its client, having had no answer, repeats it.
        ApplyRepeats,
    }

    impl Workload for Register {
        type Message = ();

        fn build(&self, cluster: &mut Cluster<()>) {
            let bug = self.bug;
            cluster.role("server", 1, move |node| server(node, bug));
            cluster.clients("client", 3, client);
            cluster.needs(Need::MadsimSockets).linger(Duration::ZERO);
            cluster.check(Consistency::register()).check(DeadlockFreedom);
        }
    }

    #[derive(Clone, Copy, Debug, Serialize, Deserialize)]
    struct Request {
        client: usize,
        /// It rises with each request, and is the tag of the answer.
        id: u64,
        write: Option<u64>,
    }

    async fn server(node: Node<()>, bug: Option<Bug>) -> Result {
        let log = node.disk().records::<Request>()?;
        let mut value = log.last().and_then(|request| request.write);
        let mut latest: BTreeMap<_, _> = log.iter().map(|it| (it.client, it.id)).collect();
        let endpoint = Endpoint::bind("0.0.0.0:7000").await?;
        let mut buffer = [0; 128];
        loop {
            let (length, from) = endpoint.recv_from(REQUESTS, &mut buffer).await?;
            let request: Request = serde_json::from_slice(&buffer[..length])?;
            let is_new = latest.get(&request.client) < Some(&request.id);
            if request.write.is_some() && (is_new || bug == Some(Bug::ApplyRepeats)) {
                node.disk().append_synced(request).await?;
                latest.insert(request.client, request.id);
                value = request.write;
            }
            endpoint.send_to(from, request.id, &serde_json::to_vec(&value)?).await?;
        }
    }

    async fn client(node: Node<()>) -> Result {
        let endpoint = Endpoint::bind("0.0.0.0:0").await?;
        while !node.is_healed() {
            sleep(Duration::from_millis(5)).await;
            let write = node.chance("write", 1, 2).then(|| node.choose("value", 1_000));
            let id = node.monotonic().as_nanos() as u64;
            let operation = node.invoke(if write.is_some() { "write" } else { "read" }, write);
            let found = call(&endpoint, Request { client: node.position(), id, write }).await?;
            operation.ok(write.or(found));
        }
        Ok(())
    }

    /// Sends the request until it is answered.
    async fn call(endpoint: &Endpoint, request: Request) -> Result<Option<u64>> {
        let mut buffer = [0; 32];
        loop {
            endpoint.send_to("server:7000", REQUESTS, &serde_json::to_vec(&request)?).await?;
            if let Ok(answer) = timeout(TIMEOUT, endpoint.recv_from(request.id, &mut buffer)).await
            {
                return Ok(serde_json::from_slice(&buffer[..answer?.0])?);
            }
        }
    }

    #[test]
    fn it_holds_and_repeats_under_socket_chaos() {
        let test = misrule::test(Register::default()).nemesis("socket-chaos");
        test.seeds(100).verify_determinism().assert_holds();
    }

    #[test]
    fn faults_expose_repeated_writes() {
        let test = || misrule::test(Register { bug: Some(Bug::ApplyRepeats) }).seeds(60);
        test().assert_holds();
        for nemesis in ["socket-chaos", "pause", "delay"] {
            test().nemesis(nemesis).shrink_budget(200_000).assert_violates("consistency");
        }
        let cut = "fault = [{ kind = 'partition', from = 'server', to = 'client-1', at = '10%' }]";
        test()
            .script(misrule::Script::parse("cut", cut).unwrap())
            .shrink_budget(200_000)
            .assert_violates("consistency");
    }
}
