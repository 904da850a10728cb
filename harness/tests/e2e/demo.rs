//! The `demo` example as a client without a browser sees it.

use harness::{
    http::{Client, Response},
    process::Server,
};
use serde_json::json;

async fn demo() -> Server {
    Server::start("demo", &["--store", "memory"]).await
}

pub(crate) async fn submit(client: &Client, path: &str, form: &str) -> Response {
    let client = client.with_header("Content-Type", "application/x-www-form-urlencoded");
    client.send("POST", path, form).await
}

pub(crate) async fn log_in(client: &Client, site: &str, account: &str) -> Response {
    let form = format!("account={account}&password={account}");
    submit(client, &format!("/{site}/login"), &form).await
}

#[tokio::test]
async fn two_sites_keep_separate_carts_under_one_cookie() {
    let server = demo().await;
    let client = server.client();
    for path in ["/", "/tabs.js", "/shop", "/admin/", "/shop/cart", "/wizard"] {
        client.get(path).await.expect(200);
    }
    assert!(client.cookies().is_empty());
    for (site, item) in [("shop", "Tea"), ("admin", "Paper"), ("shop", "Tea")] {
        submit(&client, &format!("/{site}/cart"), &format!("item={item}")).await.expect(200);
    }
    let refusal = submit(&client, "/admin/cart", "item=Tea").await.expect(400);
    assert!(refusal.body.contains("Paper, Toner, Boxes"));
    assert_eq!(client.get("/shop/cart").await.json(), json!({ "Tea": 2 }));
    assert_eq!(client.get("/admin/cart").await.json(), json!({ "Paper": 1 }));
    assert_eq!(client.cookies().len(), 1);
    server.terminate().await;
}

#[tokio::test]
async fn each_site_has_its_own_accounts_login_and_logout() {
    let server = demo().await;
    let client = server.client();
    log_in(&client, "admin", "customer").await.expect(401);
    log_in(&client, "shop", "clerk").await.expect(401);
    for form in ["account=customer&password=wrong", "account=nobody&password="] {
        submit(&client, "/shop/login", form).await.expect(401);
    }
    log_in(&client, "shop", "manager").await.expect(200);
    for path in ["/admin/me", "/admin/report?uiid=shop&_tab=shop", "/admin/sessions"] {
        client.get(path).await.expect(401);
    }
    log_in(&client, "admin", "clerk").await.expect(200);
    assert_eq!(client.get("/shop/me").await.json(), json!({ "account": "manager" }));

    client.post("/shop/logout").await.expect(200);
    client.get("/shop/me").await.expect(401);
    assert_eq!(client.get("/admin/me").await.json(), json!({ "account": "clerk" }));
}

#[tokio::test]
async fn the_report_and_the_inspector_need_their_permissions() {
    let server = demo().await;
    for (account, status) in [("clerk", 403), ("manager", 200)] {
        let client = server.client();
        log_in(&client, "admin", account).await.expect(200);
        client.get("/admin/report").await.expect(status);
        client.get("/admin/sessions").await.expect(status);
        let page = client.with_header("Accept", "text/html").get("/admin/report").await;
        assert!(page.expect(status).body.starts_with("<!doctype html>"));
    }
}

#[tokio::test]
async fn logging_out_elsewhere_spares_this_browser_and_the_other_site() {
    let server = demo().await;
    let (here, there) = (server.client(), server.client());
    for (client, site) in [(&here, "shop"), (&there, "shop"), (&there, "admin")] {
        log_in(client, site, "manager").await.expect(200);
    }
    assert_eq!(here.post("/shop/logout-others").await.json(), json!({ "revoked": 1 }));
    here.get("/shop/me").await.expect(200);
    there.get("/shop/me").await.expect(401);
    there.get("/admin/me").await.expect(200);
}

#[tokio::test]
async fn a_remembered_login_outlives_the_session_cookie_and_opens_no_report() {
    let server = demo().await;
    let client = server.client();
    submit(&client, "/admin/login", "account=manager&password=manager&remember=on").await;
    let (name, value) = client.cookies().into_iter().find(|(name, _)| name != "session").unwrap();
    let restarted = server.client().with_header("Cookie", &format!("{name}={value}"));
    assert_eq!(restarted.get("/admin/me").await.json(), json!({ "account": "manager" }));
    restarted.get("/admin/report").await.expect(401);
    restarted.get("/shop/me").await.expect(401);
}

#[tokio::test]
async fn with_a_file_store_carts_and_logins_survive_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let flags = ["--store", &format!("file:{}", directory.path().join("sessions").display())];
    let server = Server::start("demo", &flags).await;
    let client = server.client();
    log_in(&client, "shop", "customer").await.expect(200);
    submit(&client, "/shop/cart", "item=Cake").await.expect(200);
    server.terminate().await;

    let server = Server::start("demo", &flags).await;
    let client = client.at(server.port());
    assert_eq!(client.get("/shop/me").await.json(), json!({ "account": "customer" }));
    assert_eq!(client.get("/shop/cart").await.json(), json!({ "Cake": 1 }));
}

#[tokio::test]
async fn a_bad_flag_is_refused_with_the_remedy() {
    for (flags, remedy) in [(["--store", "disk"], "file:PATH"), (["--prot", "1"], "usage")] {
        let exit = Server::try_start("demo", &flags).await.unwrap_err();
        assert!(!exit.status.success() && exit.output.contains(remedy), "{exit:?}");
    }
}

#[tokio::test]
async fn the_auditor_needs_the_code_that_the_page_shows() {
    let server = demo().await;
    let client = server.client();
    submit(&client, "/admin/code", "code=1").await.expect(401);
    log_in(&client, "admin", "auditor").await.expect(202);
    for path in ["/admin/me", "/admin/report", "/admin/audit"] {
        client.get(path).await.expect(401);
    }
    submit(&client, "/admin/code", "code=wrong").await.expect(401);
    let page = client.get("/admin/code").await.expect(200).body;
    let code = &page.split_once(r#"id="current-code">"#).unwrap().1[..6];
    submit(&client, "/admin/code", &format!("code={code}")).await.expect(200);
    for path in ["/admin/me", "/admin/report", "/admin/audit"] {
        client.get(path).await.expect(200);
    }
}

#[tokio::test]
async fn a_token_opens_one_site_until_the_password_changes() {
    let server = demo().await;
    let (here, there) = (server.client(), server.client());
    here.post("/shop/token").await.expect(401);
    for (client, site) in [(&here, "shop"), (&here, "admin"), (&there, "shop")] {
        log_in(client, site, "manager").await.expect(200);
    }
    let token = here.post("/shop/token").await.json()["token"].as_str().unwrap().to_owned();
    let program = server.client().with_header("Authorization", &format!("Bearer {token}"));
    assert_eq!(program.get("/shop/me").await.json(), json!({ "account": "manager" }));
    program.get("/admin/me").await.expect(401);
    program.post("/shop/token").await.expect(403);
    assert_eq!(here.get("/shop/devices").await.body.matches("<li>").count(), 3);

    submit(&here, "/shop/password", "password=new").await.expect(200);
    for (client, status) in [(&here, 200), (&there, 401), (&program, 401)] {
        client.get("/shop/me").await.expect(status);
    }
    log_in(&there, "shop", "manager").await.expect(401);
    submit(&there, "/shop/login", "account=manager&password=new").await.expect(200);
    assert_eq!(here.post("/admin/logout-everybody").await.json(), json!({ "revoked": 1 }));
    here.get("/shop/me").await.expect(200);
}

#[tokio::test]
async fn a_login_from_another_origin_is_refused_as_a_page_or_as_json() {
    let server = demo().await;
    let forger = server.client().with_header("Origin", "http://other.example");
    assert_eq!(log_in(&forger, "shop", "customer").await.expect(403).json()["error"], "forbidden");
    let page = log_in(&forger.with_header("Accept", "text/html"), "shop", "customer").await;
    assert!(page.expect(403).body.contains("403 Forbidden") && forger.cookies().is_empty());
}
