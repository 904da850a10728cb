//! Connection strings, passwords and the errors of a start.

use actix_subsession::store::{PostgresStore, Store};
use harness::{
    postgres::{Postgres, url_at},
    process::Server,
    proxy::{Flow, Proxy},
};

use super::support::{OURS, assert_says, open, refusal};

#[tokio::test]
async fn each_form_of_connection_string_logs_in() {
    let access = b"local all all scram-sha-256\nhost all all 127.0.0.1/32 scram-sha-256";
    let postgres = Postgres::with_files("", &[("pg_hba.conf", access)]).await;
    postgres.query(r#"CREATE USER "me@shop" PASSWORD 'p@/?# ''é'"#);
    postgres.query(r#"CREATE DATABASE "my shop" OWNER "me@shop""#);
    let (port, socket) = (postgres.port(), postgres.socket_directory().display().to_string());
    let login = "me%40shop:p%40%2F%3F%23%20'%C3%A9";
    let pairs = format!(r"user=me@shop password='p@/?# \'é' dbname = 'my shop' port={port}");
    for url in [
        format!("postgres://{login}@127.0.0.1:{port}/my%20shop"),
        format!("postgresql://{login}@localhost:{port}/my%20shop?target_session_attrs=read-write"),
        format!("postgres://{login}@{}:{port}/my%20shop", socket.replace('/', "%2F")),
        format!("postgres://{login}@/my%20shop?host={socket}&port={port}&sslmode=require"),
        format!("{pairs} host={socket}"),
        format!("{pairs} host=localhost hostaddr=127.0.0.1 connect_timeout=0 keepalives_idle=9"),
        format!("{pairs} host={socket}/missing,{socket} options='-c work_mem=1MB'"),
    ] {
        let store = open(PostgresStore::new(&url)).await;
        assert!(store.list(None, 1).await.unwrap().is_empty(), "{url}");
        store.close().await.unwrap();
        assert_says(&store.now().await.unwrap_err().to_string(), "closed");
        postgres.wait_until(&format!("SELECT count(*) = 0 {OURS}")).await;
    }

    let wrong = format!("postgres://me%40shop:hunter2@127.0.0.1:{port}/my%20shop");
    let error = refusal(PostgresStore::new(wrong)).await;
    assert_says(&error, "password authentication failed");
    assert!(!error.contains("hunter"), "{error}");
}

#[tokio::test]
async fn a_bad_setting_is_refused_by_name_without_the_password() {
    // Each is refused before any connection is tried.
    let url = |rest: &str| PostgresStore::new(format!("postgres://u:hunter2@%2Fnowhere{rest}"));
    for (store, wanted) in [
        (url("/d?sslmod=hunter2"), "`sslmod`"),
        (url("/d?pgbouncer=true"), "`pgbouncer`"),
        (url("/d?sslmode=hunter2"), "`sslmode` must be one of"),
        (url("/d?target_session_attrs=standby"), "`target_session_attrs`"),
        (url("/d?gssencmode=require"), "`gssencmode`"),
        (url("/d?connect_timeout=hunter2"), "`connect_timeout`"),
        (url("/d?sslmode=require&sslrootcert=system"), "verify-full"),
        (url("/d?sslrootcert=/nowhere/hunter2"), "`sslrootcert` cannot be read"),
        (url("/d?sslnegotiation=direct"), "`sslnegotiation=direct`"),
        (url("/d?port=1,2"), "`port`"),
        (url(":hunter2/d"), "`port`"),
        (PostgresStore::new("postgres://u:1/hunter2@h/d"), "percent-encode"),
        (PostgresStore::new("postgres://u:1?hunter2=x@h/d"), "percent-encode"),
        (PostgresStore::new("mysql://u:hunter2@h/d?a=b"), "neither"),
        (PostgresStore::new("password=my hunter2"), "single quotes"),
        (url("").prefix("a\"; DROP TABLE b; --"), "table prefix"),
        (url("").prefix("p".repeat(49)), "1 to 48"),
        (url("").schema(""), "schema"),
        (url("").max_connections(1), "max_connections"),
        (url("").root_certificates("hunter2"), "`root_certificates`"),
    ] {
        let error = refusal(store).await;
        assert_says(&error, wanted);
        assert!(!error.contains("hunter"), "{error}");
    }
}

#[tokio::test]
async fn a_silent_host_is_named_or_passed_over() {
    let postgres = Postgres::start().await;
    let proxy = Proxy::start(postgres.port()).await;
    proxy.set(Flow::Hung);
    let error = refusal(PostgresStore::new(url_at(proxy.port()) + "?connect_timeout=1")).await;
    assert_says(&error, &format!("127.0.0.1 port {}: no answer in connect_timeout", proxy.port()));

    let ports = format!("port={},{}", proxy.port(), postgres.port());
    let both = format!("host=127.0.0.1,127.0.0.1 {ports} user=postgres connect_timeout=3");
    open(PostgresStore::new(both)).await.close().await.unwrap();
}

#[tokio::test]
async fn the_demo_runs_on_postgres_and_warns_of_unsafe_settings() {
    let postgres = Postgres::with_config("synchronous_commit = off").await;
    let demo = Server::start("demo", &["--store", &postgres.url()]).await;
    demo.client().get("/").await.expect(200);
    assert_eq!(postgres.number("SELECT version FROM subsession_layout"), 1);
    assert_says(&demo.terminate().await.output, "synchronous_commit off");
}
