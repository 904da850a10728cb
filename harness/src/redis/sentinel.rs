use std::collections::HashMap;

use super::{Redis, Role};
use crate::process::wait_for;

/// A primary and a replica, watched by three Sentinels.
///
/// Only the test starts a failover, so a stall on a busy machine causes none.
#[derive(Debug)]
pub struct Replicated {
    /// The current primary.
    pub primary: Redis,
    /// The replica, or after a failover the former primary.
    pub replica: Redis,
    /// The Sentinels.
    pub sentinels: Vec<Redis>,
}

impl Redis {
    /// A Sentinel on its own, which takes `primary` for [`Replicated::SERVICE`] as of `epoch`.
    pub async fn sentinel(primary: &Redis, epoch: u64) -> Self {
        let (service, watched) = (Replicated::SERVICE, primary.port());
        let config = |port| {
            format!(
                "port {port}\nsentinel monitor {service} 127.0.0.1 {watched} 2\n\
                 sentinel down-after-milliseconds {service} 60000\n\
                 sentinel config-epoch {service} {epoch}"
            )
        };
        Self::launch(Role::Sentinel, config).await
    }
}

impl Replicated {
    /// The name that the Sentinels know the primary by.
    pub const SERVICE: &str = "sessions";

    /// Returns once a failover is possible.
    pub async fn start() -> Self {
        let primary = Redis::start().await;
        let replica = Redis::with_config(&format!("replicaof 127.0.0.1 {}", primary.port())).await;
        primary.wait_for_copy(&replica).await;
        let mut sentinels = Vec::new();
        for _ in 0..3 {
            sentinels.push(Redis::sentinel(&primary, 0).await);
        }
        Self { primary, replica, sentinels }
    }

    /// The Sentinels' addresses.
    pub fn urls(&self) -> Vec<String> {
        self.sentinels.iter().map(Redis::url).collect()
    }

    /// Kills the primary once the replica has caught up, and has the replica promoted.
    pub async fn crash_primary(&mut self) {
        self.primary.wait_for_copy(&self.replica).await;
        self.primary.kill();
        self.promote_replica().await;
    }

    /// Has the replica promoted once it has caught up. The former primary goes on taking writes
    /// until the Sentinels demote it, some seconds later.
    pub async fn switch_over(&mut self) {
        self.primary.wait_for_copy(&self.replica).await;
        self.promote_replica().await;
    }

    async fn promote_replica(&mut self) {
        // The last one, so that a client which trusts the first that answers is misled.
        let leader = &self.sentinels[2];
        let failover = ["SENTINEL", "FAILOVER", Self::SERVICE];
        wait_for("a failover", async || leader.try_query::<()>(&failover).ok()).await;
        let promoted = async || {
            let facts: HashMap<String, String> =
                leader.query(&["SENTINEL", "MASTER", Self::SERVICE]);
            (facts["port"] == self.replica.port().to_string()).then_some(())
        };
        wait_for("the replica's promotion", promoted).await;
        std::mem::swap(&mut self.primary, &mut self.replica);
    }
}
