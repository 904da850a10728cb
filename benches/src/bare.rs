//! actix-web with no sessions: answers of the same size, and nothing kept.

use std::net::SocketAddr;

use actix_web::{App, HttpServer, web};

pub(crate) async fn serve(address: SocketAddr, workers: usize) -> anyhow::Result<()> {
    const VALUE: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

    let app = || {
        App::new()
            .route("/plain", web::get().to(async || "ok"))
            .route("/attr/{name}", web::get().to(async |_: web::Path<String>| web::Json(VALUE)))
            .route("/incr/{name}", web::post().to(async |_: web::Path<String>| web::Json(1)))
    };
    let server = HttpServer::new(app).workers(workers).bind(address)?;
    Ok(server.run().await?)
}
