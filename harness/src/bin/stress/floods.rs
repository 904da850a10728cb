//! Floods that must leave the heap flat, while another browser is served.

use actix_subsession::{Session, Sessions, test};
use futures_util::{FutureExt, StreamExt, stream};
use harness::{
    http::Client,
    process::wait_for,
    verification::{Fault, Faults, Storage, TestServer, increment},
};
use uuid::Uuid;

use crate::{HEAP, KIB, MIB, within};

const AT_ONCE: usize = 16;
/// Requests in which pools and buffers reach their size, and the limits are hit.
const WARM_UP: usize = 400;
/// actix pools a request, with its buffer, for each that a worker has served at once.
const SLACK: usize = 512 * KIB;

struct Victim {
    sessions: Sessions,
    bystander: Client,
    requests: usize,
}

impl Victim {
    async fn flood(&self, what: &str, request: impl AsyncFn(usize)) {
        let send = async |numbers: std::ops::Range<usize>| {
            let served = stream::iter(numbers).map(async |number| {
                request(number).await;
                if number % 50 == 0 {
                    self.bystander.post("/incr").await.expect(200);
                }
            });
            served.buffer_unordered(AT_ONCE).count().await;
            test::settle(&self.sessions).await.unwrap()
        };
        let footprint = within(32 * MIB, send(0..WARM_UP)).await;
        let before = HEAP.allocated();
        let after = within(8 * MIB, send(WARM_UP..WARM_UP + self.requests)).await;
        assert!(after.parents <= footprint.parents + AT_ONCE, "{what}: {after:?}");
        // The server may still be closing the last connections.
        let is_flat = async || Some(HEAP.allocated()).filter(|now| *now <= before + SLACK);
        let growth = wait_for("the heap to be flat", is_flat).await as i64 - before as i64;
        println!("{} {what}: the heap changed by {} KiB", self.requests, growth / KIB as i64);
    }
}

pub(crate) async fn run(storage: &Storage, requests: usize) {
    let faults = Faults::default();
    let builder = storage.builder_with(&faults).max_waiting_per_parent(256);
    let sessions = builder.start().await.unwrap();
    let server = TestServer::start(&sessions);
    let (bystander, flooder) = (server.client(), server.client());
    bystander.post("/incr").await.expect(200);
    let keep = async |session: Session, _| (session.create().await.unwrap(), session);
    let (info, session) = server.request(&flooder, None, keep).await;
    let victim = Victim { sessions, bystander, requests };

    let made_up = || format!("__Host-session={}.{}", Uuid::new_v4(), "A".repeat(43));
    let with_made_up_cookies = async |_| {
        let browser = server.client().with_header("Cookie", &[made_up(), made_up()].join("; "));
        assert_eq!(browser.get("/n").await.expect(200).body, "null");
    };
    victim.flood("requests with made-up cookies", with_made_up_cookies).await;

    let with_a_new_key = async |number| {
        let route = if number % 4 == 0 { "n" } else { "incr" };
        let status = flooder.post(&format!("/{route}?key={number}")).await.status;
        assert!(matches!(status, 200 | 429), "{status}");
    };
    victim.flood("requests with new keys", with_a_new_key).await;
    assert_eq!(victim.sessions.stats().children, 256);

    if storage.is_durable() {
        faults.set(info.id(), Fault::Stall);
        let on_the_stalled_session = async |number| {
            // Abandoned at once, as by a client that hangs up.
            increment(&session).now_or_never();
            if number >= WARM_UP {
                let body = flooder.post("/incr").await.expect(503).body;
                assert!(body.contains("max_waiting_per_parent"), "{body}");
            }
        };
        victim.flood("calls on a stalled session", on_the_stalled_session).await;
        faults.lift();
        wait_for("the session to recover", async || increment(&session).await.ok()).await;
    }
    victim.sessions.shutdown().await.unwrap();
}
