//! A replicated register over HTTP. It is ordinary axum and hyper, and knows nothing of misrule.
//!
//! Any server takes a request. It asks a majority for their newest entry, and stores its own on a
//! majority before it answers, as in Attiya, Bar-Noy and Dolev's algorithm.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{Method, Request, StatusCode};
use axum::routing::{get, post};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio::time::timeout;
use turmoil::net::{TcpListener, TcpStream};

const PORT: u16 = 80;
const PEER_TIMEOUT: Duration = Duration::from_millis(40);

/// A version and a value. Of two entries, the greater is the newer.
pub type Entry = (u64, u64);

#[derive(Clone)]
pub struct Server {
    /// Stands for a database, so it outlives the process.
    pub entry: Arc<Mutex<Entry>>,
    pub peers: Vec<String>,
    /// The bug: when no peer answers, take them for dead and carry on alone.
    pub fails_over_alone: bool,
}

impl Server {
    pub async fn serve(self) -> std::io::Result<()> {
        let listener = Listener(TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).await?);
        let routes =
            Router::new().route("/register", get(read).put(write)).route("/merge", post(merge));
        axum::serve(listener, routes.with_state(self)).await
    }

    fn keep_newer(&self, offered: Entry) -> Entry {
        let mut entry = self.entry.lock().expect("no holder panics");
        *entry = offered.max(*entry);
        *entry
    }

    /// Offers an entry to a majority, and gives the newest that any of them has.
    async fn spread(&self, offered: Entry) -> Result<Entry, StatusCode> {
        let mut newest = self.keep_newer(offered);
        let mut calls = JoinSet::new();
        for peer in self.peers.clone() {
            calls.spawn(timeout(PEER_TIMEOUT, async move {
                parse(&request(&peer, Method::POST, "/merge", format(offered)).await?)
            }));
        }
        let mut missing = self.peers.len().div_ceil(2);
        while missing > 0 {
            match calls.join_next().await {
                Some(Ok(Ok(Some(entry)))) => (newest, missing) = (newest.max(entry), missing - 1),
                Some(_) => {}
                None if self.fails_over_alone => break,
                None => return Err(StatusCode::SERVICE_UNAVAILABLE),
            }
        }
        calls.detach_all();
        Ok(newest)
    }
}

async fn read(State(server): State<Server>) -> Result<String, StatusCode> {
    let newest = server.spread(Entry::default()).await?;
    // Otherwise a later read could miss a write that is still under way, after this one saw it.
    server.spread(newest).await?;
    Ok(if newest.0 == 0 { String::new() } else { newest.1.to_string() })
}

async fn write(State(server): State<Server>, body: String) -> Result<(), StatusCode> {
    let value = body.parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    let (version, _) = server.spread(Entry::default()).await?;
    server.spread((version + 1, value)).await.map(drop)
}

async fn merge(State(server): State<Server>, body: String) -> Result<String, StatusCode> {
    Ok(format(server.keep_newer(parse(&body).ok_or(StatusCode::BAD_REQUEST)?)))
}

fn format((version, value): Entry) -> String {
    format!("{version} {value}")
}

fn parse(text: &str) -> Option<Entry> {
    let (version, value) = text.split_once(' ')?;
    Some((version.parse().ok()?, value.parse().ok()?))
}

/// The body of the answer, if the request succeeds.
pub async fn request(host: &str, method: Method, path: &str, body: String) -> Option<String> {
    let stream = TokioIo::new(TcpStream::connect((host, PORT)).await.ok()?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.ok()?;
    tokio::spawn(connection);
    let request =
        Request::builder().method(method).uri(path).header("host", host).body(body).ok()?;
    let response = sender.send_request(request).await.ok().filter(|it| it.status().is_success())?;
    String::from_utf8(response.into_body().collect().await.ok()?.to_bytes().into()).ok()
}

struct Listener(TcpListener);

impl axum::serve::Listener for Listener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        self.0.accept().await.expect("turmoil's accept does not fail")
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
