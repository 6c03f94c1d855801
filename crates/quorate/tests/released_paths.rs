//! Every path that a release exported. This stops compiling if one is moved or renamed without a
//! re-export.

#![allow(unused_imports)]

mod auth {
    use quorate_auth::signing::{Grant, METHODS, RESOURCES, Signer, parse_time};
    use quorate_auth::{
        AuthError, Authenticator, DEFAULT_PROJECT, Keyring, Keystone, Permission, Principal, Role,
        Settings, format_token_id, mint_token, parse_token_id, read_secret,
    };
}

mod client {
    use quorate_client::{Client, Error, LeanClient, Reply, Request, Trust, Url};
}

mod cluster {
    use quorate_cluster::backup::{from_stopped_node, restore};
    use quorate_cluster::{
        Change, ChangeResult, ClusterStatus, Config, Failure, Node, NodeId, NodeStatus,
        ReplyBudget, Role, StateHash, Unavailable, Vitals, check_peer_address,
    };
}

mod notify {
    use quorate_notify::{Address, Courier, Options, RETRY_POLICY, RetryPolicy, Settings, run};
}

mod rest {
    use quorate_rest::{
        HttpSettings, Limits, Security, Settings, decode_text, line_and_column, serve,
    };
}

mod state_machine {
    use quorate_state_machine::metadata::{
        DEAD_LETTER_QUEUE, DEAD_LETTER_QUEUE_MESSAGES_TTL, DEFAULT_MESSAGE_DELAY,
        DEFAULT_MESSAGE_TTL, ENABLE_ENCRYPT_MESSAGES, MAX_CLAIM_COUNT, MAX_MESSAGES_POST_SIZE,
    };
    use quorate_state_machine::{
        BODY_TAG, ClaimView, ClientId, Disk, Effects, Fault, INTERNAL_PROJECT, Listing, Machine,
        Marker, MemoryDisk, Message, MessageId, MessagePage, NEIGHBOURS,
        NOTIFICATIONS_PER_POST_MAX, Outcome, QueuePage, QueueView, RESERVED_TAG, Refusal,
        SERIAL_TAGS, Stats, SubscriptionId, Summary, TOKENS_MAX, Unsettled, VERSION, View, Visitor,
        proto,
    };
}

mod storage {
    use quorate_storage::archive::{pack, unpack};
    use quorate_storage::{
        Checkpoint, DataDir, DiskSpace, EngineStats, FORMAT, GROUP_ID, Identity, LogBatch, LogKey,
        LogStore, Scratch, StateStore, StorageError,
    };
}

mod tls {
    use quorate_tls::certificates::Authority;
    use quorate_tls::{ApiTls, Io, PEER_NAME, PeerTls, Stream, TlsError, Trust};
}
