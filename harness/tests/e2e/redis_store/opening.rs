//! A wrong set-up is refused at the start, with its cause and without the password.

use actix_subsession::store::{RedisStore, Store};
use harness::{
    process::wait_for,
    proxy::{Flow, Proxy},
    redis::{Certificates, Cluster, Redis, Replicated},
};

use super::{documented_user, open};

pub(super) async fn assert_refused(mut store: RedisStore, cause: &str) {
    let error = store.open().await.expect_err(cause);
    assert!(error.to_string().contains(cause), "{error}");
    let shown = format!("{error} {error:?} {store:?}");
    assert!(!shown.contains("secret"), "{shown}");
}

#[tokio::test]
async fn a_bad_url_or_prefix_is_refused() {
    let redis = Redis::start().await;
    let address = format!("127.0.0.1:{}", redis.port());
    for start in ["", "http://:secret@", "redis://:secret#x@", "redis://:secret?x@"] {
        assert_refused(RedisStore::new(format!("{start}{address}")), "URL is not like").await;
    }
    assert_refused(RedisStore::cluster([""; 0]), "is empty").await;
    for prefix in ["", "{a}", "a*", "a b", &"a".repeat(65)] {
        assert_refused(RedisStore::new(redis.url()).prefix(prefix), "key prefix").await;
    }
}

#[tokio::test]
async fn a_server_that_is_down_or_silent_is_named() {
    let mut redis = Redis::start().await;
    let proxy = Proxy::start(redis.port()).await;
    proxy.set(Flow::Hung);
    assert_refused(RedisStore::new(proxy.url()), &format!("{}: no answer", proxy.port())).await;
    redis.kill();
    let cause = format!("{}: cannot connect", redis.port());
    assert_refused(RedisStore::new(redis.url()), &cause).await;
}

#[tokio::test]
async fn a_password_comes_from_the_url_or_the_builder() {
    let redis = Redis::with_config("requirepass secret@1").await;
    let with = |login| RedisStore::new(format!("redis://{login}127.0.0.1:{}", redis.port()));
    assert_refused(with(""), "requires a password").await;
    assert_refused(with(":secret2@"), "cannot log in").await;
    let by_socket = RedisStore::new(format!("unix://{}", redis.socket().display()));
    for store in [
        with(":secret%401@"),
        with(":wrong@").credentials("default", "secret@1"),
        by_socket.credentials("default", "secret@1"),
    ] {
        assert!(open(store).await.list(None, 1).await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_missing_permission_is_named() {
    let redis = Redis::with_config(&documented_user()).await;
    let store = || RedisStore::new(redis.url()).credentials("shop", "secret");
    assert_refused(store().prefix("other"), "NOPERM").await;
    redis.run(&["ACL", "SETUSER", "shop", "-hdel", "-zrem"]);
    assert_refused(store().prefix("shop"), "+hdel +zrem").await;
}

#[tokio::test]
async fn sentinels_and_their_primary_each_have_their_own_login() {
    let servers = Replicated::start().await;
    let (sentinel, user) = (&servers.sentinels[0], documented_user());
    servers.primary.run(&format!("ACL SET{user}").split(' ').collect::<Vec<_>>());
    let asker = "ACL SETUSER asker on >secret2 +sentinel|master +sentinel|get-master-addr-by-name";
    sentinel.run(&asker.split(' ').collect::<Vec<_>>());
    let url = format!("redis://asker:secret2@127.0.0.1:{}", sentinel.port());
    let store = || RedisStore::sentinel([&url], Replicated::SERVICE).prefix("shop");
    assert_refused(store().credentials("shop", "secret2"), "cannot log in").await;
    assert!(open(store().credentials("shop", "secret")).await.now().await.is_ok());
}

#[tokio::test]
async fn tls_needs_trust_in_both_directions() {
    let (certificates, strangers) = (Certificates::generate(), Certificates::generate());
    let redis = Redis::with_tls(&certificates).await;
    let at = |host| RedisStore::new(format!("rediss://{host}:{}", redis.port()));
    let trusting = |host| at(host).root_certificates(certificates.authority());

    assert_refused(at("127.0.0.1").root_certificates(strangers.authority()), "root_certificates")
        .await;
    assert_refused(trusting("localhost"), "TLS failed").await;
    assert_refused(trusting("127.0.0.1"), "client certificate").await;
    assert_refused(RedisStore::new(redis.url()), "expect TLS").await;
    assert_refused(RedisStore::new(redis.url()).credentials("shop", "secret"), "expect TLS").await;
    assert_refused(RedisStore::new("rediss://127.0.0.1/#insecure"), "`#insecure` is not").await;
    assert_refused(at("127.0.0.1").root_certificates("text"), "not a certificate").await;
    let bad_key = trusting("127.0.0.1").client_certificate(certificates.certificate(), "secret");
    assert_refused(bad_key, "not a private key").await;
    let unencrypted = RedisStore::new(redis.url()).root_certificates(certificates.authority());
    assert_refused(unencrypted, "rediss://").await;
}

#[tokio::test]
async fn a_server_of_the_wrong_kind_is_refused() {
    let mut servers = Replicated::start().await;
    let (primary, replica) = (servers.primary.url(), servers.replica.url());
    assert_refused(RedisStore::new(&replica), "it is a replica").await;
    assert_refused(RedisStore::new(&servers.urls()[0]), "use `RedisStore::sentinel`").await;
    assert_refused(RedisStore::cluster([&primary, &replica]), "not part of a cluster").await;
    assert_refused(RedisStore::sentinel([&primary], Replicated::SERVICE), "not a Sentinel").await;
    assert_refused(RedisStore::sentinel(servers.urls(), "unknown"), "\"unknown\"").await;

    servers.sentinels[0].kill();
    let store = open(RedisStore::sentinel(servers.urls(), Replicated::SERVICE)).await;
    assert!(store.list(None, 1).await.unwrap().is_empty());
}

#[tokio::test]
async fn closing_ends_the_connections_and_refuses_later_calls() {
    let redis = Redis::start().await;
    let store = open(RedisStore::new(redis.url())).await;
    store.close().await.unwrap();
    let alone = || redis.query::<String>(&["CLIENT", "LIST"]).lines().count() == 1;
    wait_for("the connections to close", async || alone().then_some(())).await;
    assert!(store.now().await.unwrap_err().to_string().contains("closed"));
}

#[tokio::test]
async fn every_primary_of_a_cluster_is_checked() {
    let cluster = Cluster::start().await;
    let last = &cluster.nodes[2];
    last.run(&["ACL", "SETUSER", "default", "-zadd"]);
    let cause = format!("{} lacks the permissions +zadd", last.port());
    assert_refused(RedisStore::new(cluster.url()), &cause).await;
    cluster.nodes[0].run(&["CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname"]);
    assert_refused(RedisStore::new(cluster.url()), "cluster-announce-hostname").await;
}

#[tokio::test]
async fn a_node_that_has_left_the_cluster_is_passed_over() {
    let (cluster, stray) = (Cluster::start().await, Cluster::stray_node().await);
    assert_refused(RedisStore::new(stray.url()), "no node that serves a slot").await;
    let store = open(RedisStore::cluster([stray.url(), cluster.url()])).await;
    assert!(store.list(None, 1).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_urls_option_is_obeyed_or_refused_by_name() {
    let redis = Redis::start().await;
    let with = |rest| RedisStore::new(format!("{}{rest}", redis.url()));
    for rest in ["?db=3", "/3?db=3&ssl=false&protocol=resp3"] {
        let store = open(with(rest)).await;
        assert!(redis.query::<String>(&["CLIENT", "LIST"]).contains(" db=3 "));
        store.close().await.unwrap();
    }
    for (rest, cause) in [
        ("?sssl=secret", "`sssl` is unknown"),
        ("?password=secret", "`password` is unknown"),
        ("?secret", "not like `name=value`"),
        ("?db=secret", "`db` must be a number"),
        ("?ssl=secret", "`ssl` must be true or false"),
        ("?protocol=secret", "`protocol` must be"),
        ("/1?db=3", "`db` contradicts"),
        ("?ssl=true&tls=false", "`tls` contradicts"),
    ] {
        assert_refused(with(rest), cause).await;
    }
    for password in ["secret/1", "12/secret", "/secret"] {
        let url = format!("redis://user:{password}@127.0.0.1:{}", redis.port());
        assert_refused(RedisStore::new(url), "percent-encoded, as %2F").await;
    }
    let socket = format!("unix://{}?user=harness&pass=harness&db=2", redis.socket().display());
    assert_refused(RedisStore::new(format!("{socket}&ssl=true")), "`ssl` is unknown").await;
    let _by_socket = open(RedisStore::new(socket)).await;
    assert!(redis.query::<String>(&["CLIENT", "LIST"]).contains(" db=2 "));
}
