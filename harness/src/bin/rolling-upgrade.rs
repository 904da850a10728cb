//! Serves one browser from an earlier release's examples and today's in turn, on one Redis.
//!
//! Usage: `rolling-upgrade DIRECTORY`, where the directory holds the earlier `kv` and `demo`.
//! `scripts/long-run upgrade` builds them and runs this.

use std::{path::Path, process::Command};

use harness::{
    http::{Client, Response},
    process::{Server, example_binary, wait_for},
    redis::Redis,
};
use serde_json::json;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let earlier = std::env::args().nth(1).expect("usage: rolling-upgrade DIRECTORY");
    let redis = Redis::start().await;
    let start = async |example: &str, flags: &[&str]| {
        let mut nodes = Vec::new();
        for binary in [Path::new(&earlier).join(example), example_binary(example)] {
            let mut command = Command::new(binary);
            let node = Server::spawn(command.args(["--store", &redis.url()]).args(flags)).await;
            nodes.push(node.expect("the example starts"));
        }
        nodes
    };
    let (kv, demo) = (start("kv", &[]).await, start("demo", &[]).await);
    for (first, name) in [(0, "the earlier release"), (1, "today's")] {
        writes_and_renewals(&kv[first], &kv[1 - first]).await;
        logins(&demo[first], &demo[1 - first]).await;
        println!("ok: writes, renewals, logins and logouts, beginning on {name}");
    }
    for node in kv.into_iter().chain(demo) {
        assert_quiet(node).await;
    }

    for (dying, name) in [(0, "the earlier release"), (1, "today's")] {
        redis.run(&["FLUSHALL"]);
        let mut kv = start("kv", &["--parent-idle-ms", "2000"]).await;
        kv[dying].client().post("/incr/n?uiid=a").await.expect(200);
        kv.remove(dying).kill();
        let ends = async || kv[0].client().get("/events").await.body.matches("\"ended\"").count();
        wait_for("the survivor's end events", async || (ends().await == 2).then_some(())).await;
        assert_eq!(redis.keys(), [""; 0]);
        assert_quiet(kv.remove(0)).await;
        println!("ok: a session of {name} expires on the other after its node has died");
    }
}

/// Stops the node, which must have found no record corrupt and no store call failing.
async fn assert_quiet(node: Server) {
    let output = node.terminate().await.output;
    assert!(!output.contains("corrupt") && !output.contains("session store"), "{output}");
}

async fn writes_and_renewals(one: &Server, other: &Server) {
    let here = one.client();
    let there = here.at(other.port());
    let mut count = 0;
    for (writer, reader) in [(&here, &there), (&there, &here)].repeat(5) {
        count += 1;
        assert_eq!(writer.post("/incr/n?uiid=a").await.expect(200).json(), count);
        writer.put(&format!("/attr/x?uiid=k{count}"), "[1]").await.expect(204);
        assert_eq!(reader.get("/attr/n?uiid=a").await.expect(200).json(), count);
        assert_eq!(reader.get(&format!("/attr/x?uiid=k{count}")).await.json(), json!([1]));

        let stolen = reader.with_copied_cookies();
        writer.post("/renew").await.expect(204);
        assert_eq!(reader.get("/attr/n?uiid=a").await.expect(200).json(), count);
        stolen.get("/attr/n?uiid=a").await.expect(404);

        reader.post(&format!("/invalidate?uiid=k{count}")).await.expect(204);
        assert_eq!(writer.get("/children").await.json(), json!(["a"]));
    }
    let racing = [&here, &there].repeat(50).into_iter().map(|side| side.post("/incr/n?uiid=a"));
    for answer in futures_util::future::join_all(racing).await {
        answer.expect(200);
    }
    assert_eq!(here.get("/attr/n?uiid=a").await.json(), count + 100);

    let stolen = here.with_copied_cookies();
    there.post("/invalidate").await.expect(204);
    stolen.get("/attr/n?uiid=a").await.expect(404);
}

async fn submit(client: &Client, path: &str, form: &str) -> Response {
    let client = client.with_header("Content-Type", "application/x-www-form-urlencoded");
    client.send("POST", path, form).await.expect(200)
}

async fn logins(one: &Server, other: &Server) {
    const MANAGER: &str = "account=manager&password=manager";
    let here = one.client();
    let there = here.at(other.port());
    submit(&here, "/shop/cart", "item=Tea").await;
    let before_login = here.with_copied_cookies();
    submit(&there, "/shop/login", &format!("{MANAGER}&remember=on")).await;
    assert_eq!(before_login.get("/shop/cart").await.json(), json!({}));
    submit(&here, "/admin/login", MANAGER).await;
    for side in [&here, &there] {
        submit(side, "/shop/cart", "item=Tea").await;
        assert_eq!(side.get("/shop/me").await.json(), json!({ "account": "manager" }));
        side.get("/admin/report").await.expect(200);
    }
    assert_eq!(here.get("/shop/cart").await.json(), json!({ "Tea": 3 }));

    // The browser after a restart, with the remember-me cookie alone.
    let remembered = here.cookies().into_iter().find(|(name, _)| name.ends_with("-remember"));
    let (name, value) = remembered.expect("a remember-me cookie");
    let restarted = |node: &Server| node.client().with_header("Cookie", &format!("{name}={value}"));
    for node in [one, other] {
        assert_eq!(restarted(node).get("/shop/me").await.json(), json!({ "account": "manager" }));
    }

    let elsewhere = other.client();
    submit(&elsewhere, "/shop/login", MANAGER).await;
    here.post("/shop/logout-others").await.expect(200);
    elsewhere.get("/shop/me").await.expect(401);

    let stolen = there.with_copied_cookies();
    here.post("/shop/logout").await.expect(200);
    for browser in [stolen, restarted(one), restarted(other)] {
        browser.get("/shop/me").await.expect(401);
    }
    there.get("/admin/me").await.expect(200);
    there.post("/admin/logout").await.expect(200);
    here.get("/admin/me").await.expect(401);
}
