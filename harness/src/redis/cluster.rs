use super::{Certificates, Redis, Role, free_port};
use crate::process::wait_for;

const SLOTS: usize = 16_384;

/// A Redis Cluster of three primaries, each with a third of the slots.
#[derive(Debug)]
pub struct Cluster {
    /// In the order of their slots.
    pub nodes: Vec<Redis>,
}

impl Cluster {
    /// Returns once every node serves its slots and knows the others'.
    pub async fn start() -> Self {
        Self::form(None).await
    }

    /// A cluster that speaks only TLS, and announces its nodes by IP address.
    pub async fn with_tls(certificates: &Certificates) -> Self {
        Self::form(Some(certificates)).await
    }

    async fn form(tls: Option<&Certificates>) -> Self {
        let mut nodes: Vec<Redis> = Vec::new();
        for number in 0..3 {
            let node = new_node(tls).await;
            let (first, last) = (SLOTS * number / 3, SLOTS * (number + 1) / 3 - 1);
            node.run(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
            node.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(number + 1).to_string()]);
            introduce(&node, &nodes);
            nodes.push(node);
        }
        for node in &nodes {
            node.wait_for_line(&["CLUSTER", "INFO"], "cluster_state:ok").await;
        }
        Self { nodes }
    }

    /// A node that belongs to no cluster, like one that was removed from it and left running.
    pub async fn stray_node() -> Redis {
        new_node(None).await
    }

    /// The address of one node.
    pub fn url(&self) -> String {
        self.nodes[0].url()
    }

    /// The keys of all nodes.
    pub fn keys(&self) -> Vec<String> {
        self.nodes.iter().flat_map(Redis::keys).collect()
    }

    /// Moves the keys of `slot` from one node to another. Until [`assign`](Self::assign), clients
    /// are sent on with `ASK`.
    pub fn migrate(&self, slot: u16, from: usize, to: usize) {
        let (slot, port) = (slot.to_string(), self.nodes[to].port().to_string());
        self.nodes[to].run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &self.id(from)]);
        self.nodes[from].run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &self.id(to)]);
        let keys: Vec<String> =
            self.nodes[from].query(&["CLUSTER", "GETKEYSINSLOT", &slot, "100000"]);
        for key in &keys {
            self.nodes[from].run(&["MIGRATE", "127.0.0.1", &port, key, "0", "60000"]);
        }
    }

    /// Ends a migration: clients are now sent on with `MOVED`.
    pub fn assign(&self, slot: u16, to: usize) {
        for node in self.nodes.iter().cycle().skip(to).take(self.nodes.len()) {
            node.run(&["CLUSTER", "SETSLOT", &slot.to_string(), "NODE", &self.id(to)]);
        }
    }

    /// Gives a primary a replica, kills the primary and puts the replica in its place.
    pub async fn fail_over(&mut self, node: usize) {
        let replica = new_node(None).await;
        introduce(&replica, &self.nodes);
        let replicate = ["CLUSTER", "REPLICATE", &self.id(node)];
        wait_for("the nodes to meet", async || replica.try_query::<()>(&replicate).ok()).await;
        replica.wait_for_line(&["CLUSTER", "INFO"], "cluster_state:ok").await;
        self.nodes[node].wait_for_copy(&replica).await;
        self.nodes[node] = replica;
        self.nodes[node].run(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    }

    fn id(&self, node: usize) -> String {
        self.nodes[node].query(&["CLUSTER", "MYID"])
    }
}

async fn new_node(tls: Option<&Certificates>) -> Redis {
    let config = |port| {
        let listen = match tls {
            Some(certificates) => certificates.server_config(port) + "\ntls-cluster yes",
            None => format!("port {port}"),
        };
        format!("{listen}\ncluster-enabled yes\ncluster-port {}", free_port())
    };
    Redis::launch(Role::Data, config).await
}

fn introduce(node: &Redis, members: &[Redis]) {
    let (_, bus): (String, String) = node.query(&["CONFIG", "GET", "cluster-port"]);
    for member in members {
        member.run(&["CLUSTER", "MEET", "127.0.0.1", &node.port().to_string(), &bus]);
    }
}
