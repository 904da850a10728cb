//! An app that knows only actix-session and actix-identity.

use actix_identity::Identity;
use actix_session_0_11::Session;
use actix_web::{
    HttpMessage, HttpRequest, HttpResponse, Result,
    error::ErrorPaymentRequired,
    web::{self, Json, ServiceConfig},
};

pub(super) fn routes(config: &mut ServiceConfig) {
    config.service(
        web::scope("/{site}")
            .route("/login", web::post().to(login))
            .route("/logout", web::post().to(logout))
            .route("/me", web::get().to(async |user: Identity| user.id()))
            .route("/cart", web::get().to(cart))
            .route("/cart", web::put().to(add_to_cart))
            .route("/checkout", web::post().to(checkout))
            .route("/flash", web::get().to(flash)),
    );
}

async fn login(request: HttpRequest, name: Json<String>) -> Result<HttpResponse> {
    Identity::login(&request.extensions(), name.0)?;
    Ok(HttpResponse::Ok().finish())
}

async fn logout(user: Identity, session: Session) -> Result<HttpResponse> {
    user.logout();
    session.insert("flash", "signed out")?;
    Ok(HttpResponse::Ok().finish())
}

async fn cart(session: Session) -> Result<Json<Vec<String>>> {
    Ok(Json(session.get("cart")?.unwrap_or_default()))
}

async fn add_to_cart(session: Session, item: Json<String>) -> Result<HttpResponse> {
    let mut cart: Vec<String> = session.get("cart")?.unwrap_or_default();
    cart.push(item.0);
    session.insert("cart", cart)?;
    Ok(HttpResponse::Ok().finish())
}

async fn checkout(session: Session) -> Result<HttpResponse> {
    session.insert("flash", "card declined")?;
    Err(ErrorPaymentRequired("card declined"))
}

async fn flash(session: Session) -> Json<Option<String>> {
    Json(session.remove_as("flash").and_then(Result::ok))
}
