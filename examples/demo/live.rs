//! A WebSocket that lasts as long as a site's session. `live.js` is its other end.

use actix_subsession::Session;
use actix_web::{HttpRequest, HttpResponse, Result, error::ErrorNotFound, get, rt, web::Payload};
use actix_ws::{CloseCode, CloseReason, Message, MessageStream};

/// The foot of a site's card, from which the page opens the socket.
pub(crate) async fn status(session: &Session, site: &str) -> Result<String> {
    Ok(match session.info().await? {
        Some(_) => format!(r#"<footer role="status" data-live="/{site}/live">Connecting</footer>"#),
        None => "<footer>No session yet: reading creates nothing</footer>".into(),
    })
}

#[get("/live")]
pub(crate) async fn socket(
    request: HttpRequest,
    body: Payload,
    session: Session,
) -> Result<HttpResponse> {
    // The handle stays on the session that it has seen, whatever takes its key later.
    session.passive().info().await?.ok_or_else(|| ErrorNotFound("this site has no session"))?;
    let (response, mut sender, messages) = actix_ws::handle(&request, body)?;
    rt::spawn(async move {
        let reason = tokio::select! {
            ended = session.ended() => Some(match ended {
                Ok(reason) => CloseReason::from((CloseCode::Policy, reason.to_string())),
                Err(_) => CloseCode::Away.into(),
            }),
            reason = until_closed(&mut sender, messages) => reason,
        };
        // It fails only if the client has gone.
        let _ = sender.close(reason).await;
    });
    Ok(response)
}

async fn until_closed(
    sender: &mut actix_ws::Session,
    mut messages: MessageStream,
) -> Option<CloseReason> {
    loop {
        match messages.recv().await?.ok()? {
            Message::Ping(bytes) => sender.pong(&bytes).await.ok()?,
            Message::Close(reason) => return reason,
            _ => {}
        }
    }
}
