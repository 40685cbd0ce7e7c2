//! Who may use the server.
//!
//! A web page can make a browser send requests to this machine. Directly, they carry the page's
//! `Origin`. Through a DNS name that was pointed here, they carry that name as their `Host`.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{Method, StatusCode, Uri, uri::Authority},
    middleware::Next,
    response::Response,
};
use sha2::{Digest, Sha256};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::{Server, error::ApiError, page};

/// An origin as a browser sends it.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    let origin = text.trim_end_matches('/').to_ascii_lowercase();
    let is_whole = |uri: Uri| {
        uri.scheme()
            .zip(uri.authority())
            .is_some_and(|(scheme, host)| origin == format!("{scheme}://{host}"))
    };
    match origin.parse().is_ok_and(is_whole) && !origin.contains('*') {
        true => Ok(origin),
        false => Err("give one page's scheme, host and port, such as http://localhost:3000"),
    }
}

/// Tells a browser that a page of one of these `origins` has been let in.
pub fn cors(origins: &[String]) -> CorsLayer {
    CorsLayer::new()
        .allow_origin(AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok())))
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
}

fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Refuses what comes by a foreign name, or from a foreign page.
pub async fn check_source(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let host = header(&request, "host").unwrap_or_default();
    let is_welcome = |origin: &str| {
        server.options.origins.iter().any(|invited| invited == origin)
            || origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host))
    };
    let problem = if !is_ours(host, &server.options.hosts) {
        format!("this server is not `{host}`; start it with --allow-host to use that name")
    } else if !header(&request, "origin").is_none_or(is_welcome) {
        "web pages from other origins may not use this server; let one in with --cors".into()
    } else {
        return Ok(next.run(request).await);
    };
    Err(ApiError::new(StatusCode::FORBIDDEN, problem))
}

pub async fn check_key(
    State(server): State<Arc<Server>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let path = request.uri().path();
    let is_public = ["/health", "/v1/health"].contains(&path) || page::is_file(path);
    if let Some(key) = server.options.api_key.as_ref().filter(|_| !is_public) {
        // A key may have any letters.
        let header = |name| str::from_utf8(request.headers().get(name)?.as_bytes()).ok();
        let bearer = header("authorization").and_then(|value| value.split_once(' '));
        let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let mut given = bearer.map(|(_, given)| given).into_iter().chain(header("x-api-key"));
        // Hashes are compared, so the time that it takes says nothing of the key.
        if !given.any(|given| Sha256::digest(given.trim()) == Sha256::digest(key)) {
            let message = "the API key is missing or wrong; send it as `Authorization: Bearer KEY`";
            return Err(
                ApiError::new(StatusCode::UNAUTHORIZED, message).with_code("invalid_api_key")
            );
        }
    }
    Ok(next.run(request).await)
}

/// Nobody else can point an IP address, or `localhost`, at this machine.
fn is_ours(host: &str, names: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let host = authority.host();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || names
            .iter()
            .map(String::as_str)
            .chain(["localhost"])
            .any(|name| name.eq_ignore_ascii_case(host))
}
