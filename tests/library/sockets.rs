//! Faults on turmoil's own TCP and UDP.

use std::net::Ipv4Addr;

use misrule::{Cluster, Need, Node, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;
use turmoil::net::{TcpListener, TcpStream, UdpSocket};

use crate::probe::*;

/// `a` writes the bytes 0 to 4 to `b`, 10 ms apart. `b` logs each.
fn stream(cluster: &mut Cluster<Message>) {
    async fn write(node: Node<Message>) -> Result {
        let mut stream = TcpStream::connect("b:1").await?;
        for byte in 0..5 {
            if stream.write_u8(byte).await.is_err() {
                node.log("reset");
                break;
            }
            sleep(ms(10)).await;
        }
        Ok(())
    }
    async fn read(node: Node<Message>) -> Result {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 1)).await?;
        let (mut stream, _) = listener.accept().await?;
        while let Ok(byte) = stream.read_u8().await {
            node.log(byte);
        }
        Ok(())
    }
    cluster.needs(Need::TurmoilSockets).role("a", 1, write);
    cluster.role("b", 1, read);
}

/// The same in datagrams.
fn datagrams(cluster: &mut Cluster<Message>) {
    async fn write(_: Node<Message>) -> Result {
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 1)).await?;
        for byte in 0..5 {
            socket.send_to(&[byte], "b:1").await?;
            sleep(ms(10)).await;
        }
        Ok(())
    }
    async fn read(node: Node<Message>) -> Result {
        let (socket, mut byte) = (UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 1)).await?, [0]);
        loop {
            socket.recv_from(&mut byte).await?;
            node.log(byte[0]);
        }
    }
    cluster.needs(Need::TurmoilSockets).role("a", 1, write);
    cluster.role("b", 1, read);
}

const CUT: &str = "kind = 'partition', shape = [['a'], ['b']], at = '15ms', for = '20ms'";

fn timed(build: fn(&mut Cluster<Message>), faults: &[&str]) -> String {
    timed_log(&probe(build, faults).history(0).unwrap())
}

#[test]
fn a_cut_holds_up_a_stream_which_then_flows_again() {
    assert_eq!(timed(stream, &[]), "0@3 1@13 2@23 3@33 4@43");
    assert_eq!(timed(stream, &[CUT]), "0@3 1@13 2@35 3@35 4@43");
    assert_eq!(counts(&probe(stream, &[CUT]), "partition"), (1, 1));
}

#[test]
fn no_stream_opens_across_a_cut_in_either_direction() {
    let back = "kind = 'partition', from = 'b', to = 'a', for = '50ms'";
    assert!(timed(stream, &[back]).starts_with("0@52 "));
}

#[test]
fn a_lost_or_late_segment_holds_up_those_behind_it() {
    let lost = "kind = 'drop', message = 'Data', nth = 4";
    assert_eq!(timed(stream, &[lost]), "0@3 1@13 2@23 3@233 4@233");
    let late = "kind = 'delay', message = 'Data', nth = 1, by = '15ms'";
    assert_eq!(timed(stream, &[late]), "0@18 1@18 2@23 3@33 4@43");
}

#[test]
fn a_restart_resets_a_stream() {
    let crash = "kind = 'crash', target = 'b', at = '15ms', for = '1ms'";
    assert_eq!(log(probe(stream, &[crash])), "0 1 reset");
}

#[test]
fn datagrams_are_lost_and_overtaken() {
    assert_eq!(log(probe(datagrams, &[CUT])), "0 1 4");
    assert_eq!(log(probe(datagrams, &["kind = 'drop', nth = 2"])), "0 2 3 4");
    assert_eq!(log(probe(datagrams, &["kind = 'delay', nth = 1, by = '15ms'"])), "1 0 2 3 4");
    let back = "kind = 'partition', from = 'b', to = 'a'";
    assert_eq!(log(probe(datagrams, &[back])), "0 1 2 3 4");
}

#[test]
fn a_fault_that_cannot_reach_sockets_is_refused() {
    for fault in ["kind = 'pause'", "kind = 'duplicate'", "kind = 'clock', offset = '1s'"] {
        let error = probe(stream, &[fault]).run().unwrap_err();
        assert_eq!(error.exit_code(), 254);
        assert!(error.to_string().contains("the native engine can"), "{error}");
    }
    let error = probe(stream, &[]).engine(misrule::Engine::Native).run().unwrap_err();
    assert!(error.to_string().contains("use `--engine turmoil`"), "{error}");
}
