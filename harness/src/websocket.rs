//! WebSockets with a [`Client`]'s cookies and headers.

use std::net::Ipv4Addr;

use tokio::net::TcpStream;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{client::IntoClientRequest, http::HeaderName},
};

use crate::http::Client;

/// Opens a WebSocket; panics if the handshake is refused.
pub async fn open(client: &Client, path: &str) -> WebSocketStream<TcpStream> {
    let url = format!("ws://127.0.0.1:{}{path}", client.port());
    let mut request = url.into_client_request().unwrap();
    for (name, value) in client.own_headers() {
        request.headers_mut().append(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
    }
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, client.port())).await.unwrap();
    tokio_tungstenite::client_async(request, stream).await.unwrap().0
}
