//! A shop and its admin area with separate carts and logins, and a wizard per browser tab, all under
//! one cookie. Open the URL that it prints, or:
//!
//! ```sh
//! cargo run --example demo
//! curl -b jar -c jar -d item=Tea http://127.0.0.1:8080/shop/cart
//! curl -b jar -c jar http://127.0.0.1:8080/admin/cart
//! curl -b jar -c jar -d account=manager -d password=manager http://127.0.0.1:8080/admin/login
//! curl -b jar -c jar http://127.0.0.1:8080/admin/report
//! ```

mod accounts;
mod admin;
#[path = "../common/mod.rs"]
mod common;
mod devices;
mod front;
mod html;
mod live;
mod login;
mod site;
mod wizard;

use std::{error::Error, process::ExitCode};

use actix_subsession::{
    CookieConfig, CrossOriginProtection, ErrorPages, Select, Session, Sessions, TabScript,
    auth::Rules,
};
use actix_web::{
    App, HttpServer, Scope,
    dev::HttpServiceFactory,
    middleware::DefaultHeaders,
    web::{self, Data, Json},
};

use crate::site::Site;

const USAGE: &str = "usage: demo [--port N] [--store memory|file:PATH|redis://…|postgres://…]";
const POLICY: &str = "default-src 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Gives a site's routes its child, its realm and its URL rules. The key is fixed by the scope, so
/// no client can pick the other site's.
fn mount(
    sessions: &Sessions,
    site: &Data<Site>,
    rules: Rules,
    routes: Scope,
) -> impl HttpServiceFactory + use<> {
    routes
        .app_data(site.clone())
        .app_data(site.auth.clone())
        .configure(site::routes)
        .wrap(site.common_rules(rules))
        .wrap(sessions.middleware().select(Select::fixed(site.key)).accept_bearer())
}

/// `/visits?uiid=KEY` counts in a child for each key that the client makes up.
async fn visit(session: Session) -> actix_web::Result<Json<u32>> {
    Ok(Json(session.update("visits", |n: Option<u32>| n.unwrap_or(0).saturating_add(1)).await?))
}

async fn serve() -> Result<(), Box<dyn Error>> {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        println!("{USAGE}");
        return Ok(());
    }
    let port: u16 = flags.opt_value_from_str("--port")?.unwrap_or(8080);
    let store: String = flags.opt_value_from_str("--store")?.unwrap_or("memory".into());
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }

    let builder = Sessions::builder().cookie(CookieConfig::new().insecure_http());
    let sessions = common::with_store(builder, &store)?.start().await?;
    let (shop, admin) = (Data::new(Site::shop(&sessions)?), Data::new(Site::admin(&sessions)?));
    let (inspector, shared) = (admin::inspector(&sessions), sessions.clone());

    let app = move || {
        let by = |select| shared.middleware().select(select);
        let admin_routes = web::scope("/admin").service((
            admin::report,
            admin::audit,
            admin::logout_everybody,
            inspector.clone(),
        ));
        let per_key = by(Select::fixed("visits").and(Select::query("uiid")));
        App::new()
            .app_data(front::Sites { shop: shop.clone(), admin: admin.clone() })
            .service(mount(&shared, &shop, Rules::new(), web::scope("/shop")))
            .service(mount(&shared, &admin, admin::rules(), admin_routes))
            .service(web::resource("/visits").wrap(per_key).to(visit))
            .service((front::page, wizard::show, wizard::act, TabScript::at("/tabs.js")))
            .configure(html::assets)
            .default_service(web::to(html::not_found))
            .wrap(by(Select::fixed("wizard").and(Select::tab())))
            .wrap(CrossOriginProtection::new())
            .wrap(ErrorPages::new().render(html::error_page))
            .wrap(DefaultHeaders::new().add(("content-security-policy", POLICY)))
    };
    let server = HttpServer::new(app).workers(2).bind(("127.0.0.1", port));
    let server = server
        .map_err(|error| format!("cannot listen on port {port}: {error}; pick one with --port"))?;
    let address = server.addrs()[0];
    // It also ends the sockets' waits, for which the server would otherwise wait 30 seconds.
    let running = server.shutdown_signal(sessions.shutdown_signal()?).run();
    println!("listening on http://{address}");
    running.await?;
    Ok(sessions.shutdown().await?)
}

#[actix_web::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    match serve().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("demo: {error}");
            ExitCode::FAILURE
        }
    }
}
