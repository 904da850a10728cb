//! A TCP proxy between two loopback ports that fails on demand.

use std::{
    io,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Notify, watch},
    task::{AbortHandle, JoinSet},
};

/// How the proxy treats bytes, in both directions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// Passes them on at once.
    Open,
    /// Holds each piece for this long.
    Delayed(Duration),
    /// Holds them until the flow changes. New connections are still accepted.
    Hung,
}

/// The bytes that passed, those of all connections together.
#[derive(Debug, Clone, Default)]
pub struct Traffic {
    /// From clients to the server.
    pub requests: Vec<u8>,
    /// From the server to clients.
    pub replies: Vec<u8>,
}

/// Runs on the runtime that started it. Dropping it closes its port and its connections.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
    listener: AbortHandle,
}

#[derive(Debug)]
struct Shared {
    flow: watch::Sender<Flow>,
    cut: Notify,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    target: u16,
    doomed_request: Option<Vec<u8>>,
    unknown_commands: Vec<String>,
    dropped_replies: usize,
    traffic: Option<Traffic>,
}

impl Proxy {
    /// Listens on a free port and forwards to `target`.
    pub async fn start(target: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a free port");
        let port = listener.local_addr().expect("a bound socket").port();
        let shared = Arc::new(Shared {
            flow: watch::Sender::new(Flow::Open),
            cut: Notify::new(),
            state: Mutex::new(State { target, ..State::default() }),
        });
        let listener = tokio::spawn(accept(listener, Arc::clone(&shared))).abort_handle();
        Self { port, shared, listener }
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its address, for a client of Redis.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Applies to open and future connections.
    pub fn set(&self, flow: Flow) {
        self.shared.flow.send_replace(flow);
    }

    /// Closes every open connection and loses the bytes that it holds. New ones work.
    pub fn cut(&self) {
        self.shared.cut.notify_waiters();
    }

    /// Lets the server handle the next request that contains `marker`, then closes that connection
    /// without passing on the reply.
    pub fn drop_reply_to(&self, marker: impl AsRef<[u8]>) {
        self.shared.state.lock().unwrap().doomed_request = Some(marker.as_ref().to_vec());
    }

    /// How often [`drop_reply_to`](Self::drop_reply_to) has struck.
    pub fn dropped_replies(&self) -> usize {
        self.shared.state.lock().unwrap().dropped_replies
    }

    /// From now on closes a connection that sends `command`, as some proxies do with those that
    /// they do not know.
    pub fn hang_up_on(&self, command: &str) {
        self.shared.state.lock().unwrap().unknown_commands.push(format!("\r\n{command}\r\n"));
    }

    /// Sends future connections to another port, as a changed DNS record would.
    pub fn retarget(&self, target: u16) {
        self.shared.state.lock().unwrap().target = target;
    }

    /// Returns what passes while `work` runs.
    pub async fn record(&self, work: impl Future) -> Traffic {
        self.shared.state.lock().unwrap().traffic = Some(Traffic::default());
        work.await;
        self.shared.state.lock().unwrap().traffic.take().expect("one recording at a time")
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

/// How often `needle`, which is not empty, is found in `bytes`.
pub fn occurrences(bytes: &[u8], needle: impl AsRef<[u8]>) -> usize {
    let needle = needle.as_ref();
    bytes.windows(needle.len()).filter(|window| *window == needle).count()
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let shared = Arc::clone(&shared);
        connections.spawn(async move {
            tokio::select! {
                biased;
                () = shared.cut.notified() => {}
                _ = shared.relay(client) => {}
            }
        });
    }
}

impl Shared {
    async fn relay(&self, mut client: TcpStream) -> io::Result<()> {
        let target = self.state.lock().unwrap().target;
        let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut from_client, mut to_client) = client.split();
        let (mut from_server, mut to_server) = server.split();
        let requests = async {
            loop {
                let piece = self.next_piece(&mut from_client).await?;
                if self.is_unknown(&piece) {
                    return Err(io::ErrorKind::Unsupported.into());
                }
                if self.note_request(&piece) {
                    return io::Result::Ok(piece);
                }
                to_server.write_all(&piece).await?;
            }
        };
        let replies = async {
            loop {
                let piece = self.next_piece(&mut from_server).await?;
                if let Some(traffic) = &mut self.state.lock().unwrap().traffic {
                    traffic.replies.extend(&piece);
                }
                to_client.write_all(&piece).await?;
            }
        };
        let doomed = tokio::select! {
            doomed = requests => doomed?,
            ended = replies => return ended,
        };
        // The server hangs up only after it has handled all that came before the end of the stream.
        server.write_all(&doomed).await?;
        server.shutdown().await?;
        server.read_to_end(&mut Vec::new()).await.map(drop)
    }

    async fn next_piece(&self, from: &mut (impl AsyncReadExt + Unpin)) -> io::Result<Vec<u8>> {
        let mut piece = Vec::with_capacity(16 << 10);
        if from.read_buf(&mut piece).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut flow = self.flow.subscribe();
        let flow = *flow.wait_for(|flow| *flow != Flow::Hung).await.expect("the sender is ours");
        if let Flow::Delayed(delay) = flow {
            tokio::time::sleep(delay).await;
        }
        Ok(piece)
    }

    fn is_unknown(&self, piece: &[u8]) -> bool {
        let state = self.state.lock().unwrap();
        state.unknown_commands.iter().any(|command| occurrences(piece, command) > 0)
    }

    /// Returns whether its reply is to be dropped.
    fn note_request(&self, piece: &[u8]) -> bool {
        let mut state = self.state.lock().unwrap();
        if let Some(traffic) = &mut state.traffic {
            traffic.requests.extend(piece);
        }
        let doomed = state.doomed_request.take_if(|marker| occurrences(piece, marker) > 0);
        state.dropped_replies += usize::from(doomed.is_some());
        doomed.is_some()
    }
}
