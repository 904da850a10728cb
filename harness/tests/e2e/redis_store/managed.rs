//! What managed services ask of a client: a TLS name apart from the address, and tokens that rotate.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use actix_subsession::{Sessions, store::RedisStore};
use harness::{
    process::wait_for,
    redis::{Certificates, Cluster, Redis},
};

use super::opening::assert_refused;

#[tokio::test]
async fn a_tls_cluster_that_announces_addresses_is_checked_against_the_server_name() {
    let certificates = Certificates::naming("DNS:cache.test");
    let cluster = Cluster::with_tls(&certificates).await;
    let store = || {
        RedisStore::new(format!("{}?ssl=true", cluster.url()))
            .root_certificates(certificates.authority())
            .client_certificate(certificates.certificate(), certificates.key())
    };
    assert_refused(store(), "tls_server_name").await;
    assert_refused(store().tls_server_name("other.test"), "TLS failed").await;
    assert_refused(store().tls_server_name("not a name"), "not a host name").await;

    let sessions = Sessions::builder().store(store().tls_server_name("cache.test"));
    let sessions = sessions.start().await.unwrap();
    for _ in 0..60 {
        sessions.create().await.unwrap();
    }
    assert!(cluster.nodes.iter().all(|node| !node.keys().is_empty()));
}

#[tokio::test]
async fn open_and_new_connections_log_in_with_the_current_credentials() {
    let users =
        "user default off\nuser first on >secret1 ~* +@all\nuser second on >secret2 ~* +@all";
    let redis = Redis::with_config(users).await;
    let current = Arc::new(Mutex::new(Ok(("first", "secret1"))));
    let store = || {
        let current = Arc::clone(&current);
        RedisStore::new(redis.url()).credentials_provider(Duration::from_millis(20), move || {
            let now: Result<(&str, &str), &str> = *current.lock().unwrap();
            async move { now.map(|(user, password)| (user.into(), password.into())) }
        })
    };
    let sessions = Sessions::builder().store(store()).start().await.unwrap();
    let session = sessions.create().await.unwrap();
    let increment =
        async || session.update("n", |n: Option<u32>| n.unwrap_or(0) + 1).await.unwrap();
    let connections_of = |user: &str| -> Vec<String> {
        let clients: String = redis.query(&["CLIENT", "LIST"]);
        let own = clients.lines().filter(|line| line.contains(&format!(" user={user} ")));
        own.map(|line| line.split(' ').next().unwrap().to_owned()).collect()
    };

    // A provider that fails, or gives a bad token, leaves open connections as they are.
    *current.lock().unwrap() = Err("no token today");
    assert_refused(store(), "provider failed: no token today").await;
    *current.lock().unwrap() = Ok(("second", "secret3"));
    assert_refused(store(), "cannot log in").await;
    assert_eq!(increment().await, 1);

    let opened = connections_of("first");
    *current.lock().unwrap() = Ok(("second", "secret2"));
    wait_for("the new login", async || connections_of("first").is_empty().then_some(())).await;
    assert!(!opened.is_empty() && opened.iter().all(|id| connections_of("second").contains(id)));

    redis.run(&["ACL", "DELUSER", "first"]);
    redis.run(&["CLIENT", "KILL", "USER", "second"]);
    assert_eq!(increment().await, 2);
}
