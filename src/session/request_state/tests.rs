use super::{CallKind::*, *};
use crate::model::Digest;

const TOKEN: HashedToken = HashedToken { parent: Uuid::max(), digest: Digest([1; 32]) };
const CHILD: Serial = 7;

fn fresh(bearer: Bearer) -> State {
    State {
        bearer,
        spares: Vec::new(),
        epoch: 1,
        is_open: !matches!(bearer, Bearer::Trusted(_)),
        just_renewed: false,
        is_verified: matches!(bearer, Bearer::Holder(..)),
        is_changing: false,
        outgoing: TokenUpdate::Keep,
        created: Vec::new(),
        dropped: Vec::new(),
        recalled: Vec::new(),
    }
}

fn without_token() -> State {
    fresh(Bearer::Nobody)
}

fn presented() -> State {
    fresh(Bearer::Presented(TOKEN))
}

fn verified() -> State {
    fresh(Bearer::Holder(TOKEN.parent, 3))
}

fn by_id() -> State {
    fresh(Bearer::Trusted(TOKEN.parent))
}

fn just_renewed() -> State {
    State { just_renewed: true, ..without_token() }
}

fn ended_child() -> State {
    State { dropped: vec![CHILD], ..verified() }
}

fn ended_parent() -> State {
    let mut state = verified();
    state.move_on();
    state
}

fn responded(state: State) -> State {
    State { is_open: false, ..state }
}

/// The plan for a call on a child, in words.
fn plan(state: &State, kind: CallKind, is_pinned: bool) -> String {
    let seen = is_pinned.then_some(Seen { epoch: 1, serial: CHILD });
    let wish = Wish { intent: kind, seen, is_child: true, passive: false, founding: false };
    match state.plan(wish, ParentKind::Browser) {
        Plan::Send { address: Address { access, .. }, verify } => {
            let authority = match access.authority {
                Authority::Secret(..) => "secret",
                Authority::Generation(_) => "generation",
                Authority::Trusted => "id",
                Authority::Creator(..) => "creator",
            };
            let flags = [
                (access.child.is_some(), " pinned"),
                (access.needs_current_token, " current"),
                (verify, " verify"),
            ];
            let flags = flags.into_iter().filter(|(is_set, _)| *is_set);
            flags.fold(authority.to_owned(), |all, (_, flag)| all + flag)
        }
        Plan::Vacant { may_found: Ok(()), .. } => "no parent".into(),
        Plan::Vacant { may_found: Err(why), .. } => {
            format!("no parent, {:?}", Error::from(why).kind())
        }
        Plan::Refused(why) => format!("{:?}", Error::from(why).kind()),
        Plan::Denied(why) => format!("{:?}", Error::from(why).kind()),
        Plan::Wait => "wait".into(),
    }
}

#[test]
fn each_kind_of_call_asks_for_what_it_needs() {
    for (kind, expected) in [
        (Read, "generation pinned"),
        (Family, "generation pinned current"),
        (Erase, "generation pinned verify"),
        (Write, "generation pinned verify"),
        (Fork, "generation pinned current verify"),
        (Renew, "generation pinned current verify"),
        (End, "generation pinned verify"),
        (Watch, "generation pinned verify"),
    ] {
        assert_eq!(plan(&verified(), kind, true), expected, "{kind:?}");
    }
}

#[test]
fn the_token_and_the_response_decide_how_a_call_goes_out() {
    let cases = [
        (presented(), Read, "secret verify"),
        (verified(), Read, "generation"),
        (responded(verified()), Read, "generation verify"),
        (responded(verified()), Write, "generation verify"),
        (responded(verified()), Renew, "NoResponse"),
        (by_id(), Read, "id verify"),
        (by_id(), Renew, "NoResponse"),
        (without_token(), Write, "no parent"),
        (responded(without_token()), Write, "no parent, NoResponse"),
        (just_renewed(), Write, "no parent, Renewed"),
        (just_renewed(), Renew, "no parent"),
    ];
    for (row, (state, kind, expected)) in cases.into_iter().enumerate() {
        assert_eq!(plan(&state, kind, false), expected, "row {row}");
    }
}

#[test]
fn only_the_open_request_that_ended_a_session_goes_on_to_a_fresh_one() {
    let cases = [
        (ended_child(), Write, "generation verify"),
        (ended_child(), Watch, "Ended"),
        (responded(ended_child()), Write, "Ended"),
        (ended_parent(), Write, "no parent"),
        (ended_parent(), Watch, "Ended"),
        (responded(ended_parent()), Read, "Ended"),
    ];
    for (row, (state, kind, expected)) in cases.into_iter().enumerate() {
        assert_eq!(plan(&state, kind, true), expected, "row {row}");
    }
}
