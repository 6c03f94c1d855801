//! The bound on the tokens that are remembered for cascades. `scripts/cascade.v2` has the rules.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, CreateToken, NoteSignedUrl, RevokeToken, TokenRecord};
use quorate_state_machine::{LINEAGES_MAX, Outcome, Refusal, VERSION, urls_id};

use crate::commands;
use crate::replica::{Origin, Replica, stamp};

const DAY_MS: u64 = 86_400_000;
const FULL: u64 = LINEAGES_MAX as u64;

#[derive(Default)]
struct Tokens {
    replica: Replica,
    origin: Origin,
    now_ms: u64,
}

impl Tokens {
    /// Each token from 1 to `FULL` has made the next, and all but the last are revoked.
    fn chain() -> Self {
        let mut tokens = Self::default();
        tokens.run(commands::raise_version(VERSION));
        tokens.create(1, 0);
        for id in 2..=FULL {
            assert!(matches!(tokens.create(id, id - 1), Outcome::Token(_)));
            if id == 8 {
                tokens.sign_url(7, 100 * DAY_MS);
            }
            tokens.revoke(id - 1, false);
        }
        tokens
    }

    fn run(&mut self, command: Command) -> Outcome {
        let proposal = self.origin.propose(vec![command]);
        let machine = &mut self.replica.machine;
        let outcomes = machine.apply(stamp(self.now_ms), proposal, false, &mut ());
        outcomes.unwrap().unwrap().remove(0)
    }

    fn create(&mut self, id: u64, maker: u64) -> Outcome {
        let token = TokenRecord {
            id,
            ..Default::default()
        };
        let create = Action::CreateToken(CreateToken {
            token: Some(token),
            ..Default::default()
        });
        self.run(Command {
            token_id: maker,
            ..commands::global(create)
        })
    }

    fn sign_url(&mut self, token_id: u64, expires_unix_ms: u64) {
        self.run(commands::global(Action::NoteSignedUrl(NoteSignedUrl {
            token_id,
            expires_unix_ms,
        })));
    }

    fn revoke(&mut self, id: u64, cascade: bool) -> Outcome {
        let revoke = Action::RevokeToken(RevokeToken { id, cascade });
        self.run(commands::global(revoke))
    }

    fn is_live(&self, id: u64) -> bool {
        self.replica.machine.token_is_live(id, self.now_ms)
    }
}

#[test]
fn a_flood_of_tokens_hides_none_from_a_cascade() {
    let mut tokens = Tokens::chain();
    let refused = Outcome::from(Refusal::TooManyLineages);
    assert_eq!(tokens.create(FULL + 1, FULL), refused);

    tokens.replica.restart();
    tokens.revoke(1, true);
    assert!(!tokens.is_live(FULL) && !tokens.is_live(urls_id(7)));
    assert!(matches!(tokens.create(FULL + 1, 0), Outcome::Token(_)));
    assert_eq!(tokens.replica.records("lineages").len(), 1);
}

#[test]
fn old_ancestors_make_room_but_those_with_urls_stay_linked() {
    let mut tokens = Tokens::chain();
    tokens.now_ms = 91 * DAY_MS;
    assert!(matches!(tokens.create(FULL + 1, FULL), Outcome::Token(_)));
    assert_eq!(tokens.replica.records("lineages").len(), 3);

    tokens.replica.restart();
    assert!(tokens.is_live(urls_id(7)));
    tokens.revoke(7, true);
    assert!(!tokens.is_live(FULL + 1) && !tokens.is_live(urls_id(7)));
}
