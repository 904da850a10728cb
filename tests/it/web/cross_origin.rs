//! The middleware against forged requests.

use std::panic::catch_unwind;

use actix_subsession::CrossOriginProtection;
use actix_web::{App, web};

use super::{request, start};

const OTHER: (&str, &str) = ("origin", "https://other.example");

async fn status(method: &str, path: &str, headers: &[(&str, &str)]) -> u16 {
    let protection = CrossOriginProtection::new()
        .trust_origin("HTTPS://Partner.example:443/")
        .exempt("/hooks/*")
        .exempt("/open/**");
    let ask = start(App::new().wrap(protection).default_service(web::to(async || "ok"))).await;
    ask(request(method, path, headers)).await.status
}

#[actix_web::test]
async fn an_unsafe_request_from_another_origin_is_refused() {
    let site = |value| ("sec-fetch-site", value);
    for method in ["POST", "PUT", "PATCH", "DELETE", "PURGE"] {
        for (value, expected) in [
            ("same-origin", 200),
            ("none", 200),
            ("same-site", 403),
            ("cross-site", 403),
            ("", 403),
        ] {
            assert_eq!(status(method, "/", &[site(value)]).await, expected, "{method} {value}");
        }
        assert_eq!(status(method, "/", &[]).await, 200);
    }
    for method in ["GET", "HEAD", "OPTIONS"] {
        assert_eq!(status(method, "/", &[site("cross-site"), OTHER]).await, 200);
    }
    // The browser's word counts, whatever a proxy has made of the host.
    assert_eq!(status("POST", "/", &[site("same-origin"), OTHER]).await, 200);
    let own = [site("cross-site"), ("origin", "http://app"), ("host", "app")];
    assert_eq!(status("POST", "/", &own).await, 403);
}

#[actix_web::test]
async fn without_fetch_metadata_the_origin_must_be_the_host() {
    for (origin, host, scheme, expected) in [
        ("http://app", "APP", "http", 200),
        ("http://app", "app:80", "http", 200),
        ("http://app:80", "app", "http", 200),
        ("https://app", "app:443", "http", 200),
        ("https://app", "app", "https", 200),
        ("http://[::1]:8080", "[::1]:8080", "http", 200),
        ("http://app", "app", "https", 403),
        ("http://app", "app:443", "http", 403),
        ("http://app:8080", "app", "http", 403),
        ("http://sub.app", "app", "http", 403),
        ("http://app.other", "app", "http", 403),
        ("http://app@other", "app", "http", 403),
        ("null", "null", "http", 403),
        ("", "app", "http", 403),
    ] {
        let headers = [("origin", origin), ("host", host), ("x-forwarded-proto", scheme)];
        assert_eq!(status("POST", "/", &headers).await, expected, "{origin} at {scheme} {host}");
    }
}

#[actix_web::test]
async fn a_websocket_handshake_counts_as_unsafe() {
    for upgrade in ["websocket", "WebSocket", "h2c, websocket"] {
        let (upgrade, host) = (("upgrade", upgrade), ("host", "app"));
        assert_eq!(status("GET", "/", &[upgrade, host, OTHER]).await, 403);
        assert_eq!(status("GET", "/", &[upgrade, host, ("origin", "https://app")]).await, 200);
        assert_eq!(status("GET", "/", &[upgrade, host]).await, 200);
    }
}

#[actix_web::test]
async fn only_the_very_origin_that_is_trusted_passes() {
    for (origin, expected) in [
        ("https://partner.example", 200),
        ("http://partner.example", 403),
        ("https://partner.example:8443", 403),
        ("https://partner.example.other", 403),
    ] {
        let headers = [("sec-fetch-site", "cross-site"), ("origin", origin)];
        assert_eq!(status("POST", "/", &headers).await, expected, "{origin}");
    }
    for bad in ["partner.example", "https://partner.example/pay", "https://*.example", "null", ""] {
        assert!(catch_unwind(|| CrossOriginProtection::new().trust_origin(bad)).is_err(), "{bad}");
    }
}

#[actix_web::test]
async fn no_spelling_of_an_exempt_path_reaches_another_route() {
    for path in ["/hooks/pay", "/hooks/p%61y?x=1", "/open", "/open/a/b/"] {
        assert_eq!(status("POST", path, &[OTHER]).await, 200, "{path}");
    }
    for path in ["/hooks", "/hooks/", "/hooks/a/b", "/open/../pay", "/open/%2e%2e/pay", "/?/open"] {
        assert_eq!(status("POST", path, &[OTHER]).await, 403, "{path}");
    }
}
