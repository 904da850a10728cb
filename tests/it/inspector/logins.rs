//! Logins in the inspector: shown, found by principal, and revoked with their remembered copies.

use actix_subsession::{
    Select,
    auth::{Auth, Credentials, Grants, Principal, Realm, RealmError, Remember, Subject},
};
use actix_web::{App, Result, web};
use serde_json::{Value, json};

use super::{column, data, finding, open_to_all, revocation, script_of};
use crate::support::{Client, MINUTE, Server, World};

struct NoPasswords;

impl Realm for NoPasswords {
    async fn authenticate(&self, _: &Credentials) -> Result<Option<String>, RealmError> {
        Ok(None)
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        Ok(Grants::new())
    }
}

fn serve(world: &World) -> Server {
    let auth = Auth::builder(&world.sessions).realm("staff", NoPasswords).build().unwrap();
    let middleware = world.sessions.middleware().select(Select::query("key"));
    let inspector = open_to_all(world);
    let login = async |subject: Subject, name: web::Path<String>| -> Result<&str> {
        subject.login_verified(Principal::new("staff", name.as_str()), Remember::Yes).await?;
        Ok("ok")
    };
    let me = async |subject: Subject| -> Result<String> {
        Ok(subject.principal().await?.map_or("nobody".into(), |who| who.name().into()))
    };
    Server::start(move || {
        App::new()
            .app_data(auth.clone())
            .wrap(middleware.clone())
            .service(web::scope("/admin").service(inspector.clone()))
            .route("/login/{name}", web::to(login))
            .route("/me", web::to(me))
    })
}

/// A browser with a remembered login at each of two sites.
async fn signed_in(server: &Server) -> Client {
    let browser = server.client();
    browser.post("/login/clerk?key=admin").await.expect(200);
    browser.post("/login/customer?key=shop").await.expect(200);
    browser
}

async fn principals(browser: &Client) -> [String; 2] {
    [browser.get("/me?key=admin").await.body, browser.get("/me?key=shop").await.body]
}

#[actix_web::test]
async fn a_search_by_principal_pages_through_its_logins_and_their_remembered_copies() {
    let world = World::new().await;
    let server = serve(&world);
    server.client().post("/login/clerk?key=admin").await.expect(200);
    for _ in 0..15 {
        server.client().post("/login/%3Cb%3E?key=shop").await.expect(200);
    }

    let first = data(&script_of(&server), &finding("<b>")).await;
    let after = format!("{}&inspect_after={}", finding("<b>"), first["next"].as_str().unwrap());
    let second = data(&script_of(&server), &after).await;
    assert_eq!(second["next"], Value::Null);
    let found = [&first, &second].map(|page| page["parents"].as_array().unwrap().clone()).concat();
    let copies = found.iter().filter(|parent| parent["holds_remembered_logins"] == true);
    assert_eq!((found.len(), copies.count()), (30, 15));
    for parent in found {
        let login = &parent["children"][0]["login"];
        assert_eq!(login["principal"], json!({ "realm": "staff", "name": "<b>" }));
    }
}

#[actix_web::test]
async fn a_revoked_child_is_not_brought_back_by_remember_me() {
    let world = World::new().await;
    let server = serve(&world);
    let browser = signed_in(&server).await;
    let parent = &data(&script_of(&server), "").await["parents"][0];
    script_of(&server).post(&revocation(parent, &parent["children"][0])).await.expect(204);

    assert_eq!(principals(&browser).await, ["nobody", "customer"]);
    world.pass(60 * MINUTE).await;
    assert_eq!(principals(&browser).await, ["nobody", "customer"]);
}

#[actix_web::test]
async fn a_revoked_parent_takes_every_remembered_login_of_its_children() {
    let world = World::new().await;
    let server = serve(&world);
    let browser = signed_in(&server).await;
    let parent = &data(&script_of(&server), "").await["parents"][0];
    script_of(&server).post(&revocation(parent, parent)).await.expect(204);

    assert_eq!(principals(&browser).await, ["nobody", "nobody"]);
    assert_eq!(world.pass(MINUTE).await.parents, 0);
}

#[actix_web::test]
async fn a_login_that_is_only_remembered_can_be_found_and_revoked() {
    let world = World::new().await;
    let server = serve(&world);
    let browser = signed_in(&server).await;
    world.pass(60 * MINUTE).await;
    assert_eq!(data(&script_of(&server), "").await["parents"], json!([]));

    let holder = &data(&script_of(&server), &finding("clerk")).await["parents"][0];
    assert_eq!(column(&holder["children"], "key"), json!(["admin", "shop"]));
    script_of(&server).post(&revocation(holder, &holder["children"][0])).await.expect(204);
    assert_eq!(principals(&browser).await, ["nobody", "customer"]);
}

#[actix_web::test]
async fn revoking_a_remembered_copy_ends_the_session_with_the_same_login() {
    let world = World::new().await;
    let server = serve(&world);
    let browser = signed_in(&server).await;
    let session = data(&script_of(&server), "").await["parents"][0]["id"].clone();
    let found = data(&script_of(&server), &finding("clerk")).await;
    let mut holders = found["parents"].as_array().unwrap().iter();
    let copy = holders.find(|parent| parent["id"] != session).unwrap();
    script_of(&server).post(&revocation(copy, &copy["children"][0])).await.expect(204);
    assert_eq!(principals(&browser).await, ["nobody", "customer"]);
}
