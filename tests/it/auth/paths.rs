//! The rules, the path selector and actix's router read each spelling of a path alike.

use std::collections::BTreeSet;

use actix_subsession::{
    Select, Session,
    auth::{Require, Rules},
    test::Browser,
};
use actix_web::{
    App,
    middleware::{Condition, NormalizePath, TrailingSlash},
    test, web,
};

use super::{
    site::{Site, in_admin, in_shop},
    wildcards::joins,
};

#[derive(Debug, Clone, Copy)]
enum Normalize {
    Never,
    BeforeRules(TrailingSlash),
    AfterRules(TrailingSlash),
}

fn every_set_up() -> impl Iterator<Item = Normalize> {
    let modes = [TrailingSlash::Trim, TrailingSlash::MergeOnly, TrailingSlash::Always];
    let placed = modes.map(|mode| [Normalize::BeforeRules(mode), Normalize::AfterRules(mode)]);
    placed.into_iter().flatten().chain([Normalize::Never])
}

/// The body of the answer to each path. A handler names itself and its session's key.
async fn answers(
    site: &Site,
    user: &Browser,
    normalize: Normalize,
    paths: &[String],
) -> Vec<String> {
    let rules = Rules::new()
        .path("/admin/login", Require::anonymous())
        .path("/admin/**", Require::authenticated().realm("admin"))
        .path("/shop/report", Require::authenticated().role("boss"))
        .path("/shop/*/*", Require::anonymous())
        .path("/shop/*", Require::authenticated().role("boss"))
        .path("/**", Require::anonymous());
    let named = |name: &'static str| {
        web::to(
            move |session: Session| async move { format!("{name} {}", session.key().unwrap_or("")) },
        )
    };
    let slash = match normalize {
        Normalize::BeforeRules(TrailingSlash::Always)
        | Normalize::AfterRules(TrailingSlash::Always) => "/",
        _ => "",
    };
    let (before, after) = match normalize {
        Normalize::Never => (None, None),
        Normalize::BeforeRules(mode) => (Some(mode), None),
        Normalize::AfterRules(mode) => (None, Some(mode)),
    };
    let layer = |mode: Option<_>| {
        Condition::new(mode.is_some(), NormalizePath::new(mode.unwrap_or_default()))
    };
    let app = App::new()
        .app_data(site.auth.clone())
        .wrap(layer(after))
        .wrap(rules)
        .wrap(site.world.sessions.middleware().select(Select::path_segment(0)))
        .wrap(layer(before))
        .route(&format!("/admin/login{slash}"), named("open"))
        .service(web::scope("/admin").default_service(named("guarded")))
        .route(&format!("/shop/report{slash}"), named("guarded"))
        .route(&format!("/shop/{{one}}{slash}"), named("guarded"))
        .route(&format!("/shop/{{one}}/{{two}}{slash}"), named("open"));
    let (app, mut bodies) = (test::init_service(app).await, Vec::new());
    for path in paths {
        let request = user.attach(test::TestRequest::with_uri(&format!("http://site{path}")));
        let body = test::call_and_read_body(&app, request.to_request()).await;
        bodies.push(String::from_utf8(body.into()).unwrap());
    }
    bodies
}

fn spellings() -> Vec<String> {
    let sites = ["/admin", "//admin", "/%61dmin", "/%2561dmin", "/ADMIN", "/shop", "//sh%6Fp"];
    let steps = [
        "/",
        "/.",
        "/%2e%2E",
        "%2F",
        ";x",
        "%0A",
        "%5C",
        "%FF",
        "/login",
        "/report",
        "/%72eport",
        "/admin",
    ];
    let tails = [vec![String::new()], joins(&steps, 2)].concat();
    sites.iter().flat_map(|site| tails.iter().map(move |tail| format!("{site}{tail}"))).collect()
}

#[actix_web::test]
async fn no_spelling_of_a_path_reaches_a_guarded_handler() {
    let (site, paths) = (Site::new().await, spellings());
    let (customer, manager) = (site.world.browser(), site.world.browser());
    for key in ["shop", "admin"] {
        customer.login_verified(&site.auth, Some(key), in_shop("customer")).await.unwrap();
        manager.login_verified(&site.auth, Some(key), in_admin("manager")).await.unwrap();
    }
    for normalize in every_set_up() {
        for (path, body) in paths.iter().zip(answers(&site, &customer, normalize, &paths).await) {
            assert!(!body.starts_with("guarded"), "{path} with {normalize:?}");
        }
        // The same spellings do lead there, and each into the child of the site that routed it.
        let bodies = answers(&site, &manager, normalize, &paths).await;
        let reached: Vec<_> =
            paths.iter().zip(&bodies).filter(|(_, body)| body.starts_with("guarded")).collect();
        assert!(reached.len() > 100, "{} with {normalize:?}", reached.len());
        for (path, body) in reached {
            let site = if path.starts_with("/shop") || path.starts_with("//sh") {
                "shop"
            } else {
                "admin"
            };
            assert_eq!(body, &format!("guarded {site}"), "{path} with {normalize:?}");
        }
    }
}

#[actix_web::test]
async fn ordinary_paths_and_encoded_parameters_still_work() {
    let site = Site::new().await;
    let paths = [
        "/shop/a/b",
        "/shop/a%2Fb/c",
        "/shop/100%25/%C3%A9",
        "/shop/a%20b/c+d",
        "/shop/.a/b..",
        "/sh%6Fp/a/b?x=/../",
    ];
    for normalize in every_set_up() {
        let bodies =
            answers(&site, &site.world.browser(), normalize, &paths.map(String::from)).await;
        assert_eq!(BTreeSet::from_iter(bodies), ["open shop".to_owned()].into(), "{normalize:?}");
    }
}
