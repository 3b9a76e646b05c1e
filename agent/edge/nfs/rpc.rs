//! ONC RPC calls and replies (RFC 5531).
//!
//! Calls are taken apart here, since nfs3_types allocates whatever length a call claims. It packs the replies.

use bytes::{Buf, Bytes};
use longhaul_engine::Caller;
use nfs3_types::rpc::{
    RPC_VERSION_2, accept_stat_data, accepted_reply, auth_flavor, auth_stat, msg_body, msg_type, opaque_auth,
    rejected_reply, reply_body, rpc_msg,
};
use nfs3_types::xdr_codec::Pack;
use tokio::sync::OwnedSemaphorePermit;

const MAX_AUTH_BYTES: usize = 400;
const MAX_MACHINE_NAME_BYTES: usize = 255;
const MAX_GROUPS: u32 = 16;

/// Why a call has no results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    RpcVersion,
    Credentials,
    Program,
    /// With the only version that the program has.
    Version(u32),
    Procedure,
    Garbage,
}

/// What is left to read of a call.
pub(super) struct Arguments<'a>(&'a [u8]);

impl<'a> Arguments<'a> {
    pub(super) fn u32(&mut self) -> Result<u32, Refusal> {
        self.0.try_get_u32().map_err(|_| Refusal::Garbage)
    }

    pub(super) fn u64(&mut self) -> Result<u64, Refusal> {
        self.0.try_get_u64().map_err(|_| Refusal::Garbage)
    }

    pub(super) fn bool(&mut self) -> Result<bool, Refusal> {
        Ok(self.u32()? != 0)
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub(super) fn opaque(&mut self, max_bytes: usize) -> Result<&'a [u8], Refusal> {
        let length =
            Some(self.u32()? as usize).filter(|&length| length <= max_bytes).ok_or(Refusal::Garbage)?;
        Ok(&self.0.split_off(..length.next_multiple_of(4)).ok_or(Refusal::Garbage)?[..length])
    }

    /// The credentials, and the verifier after them.
    fn caller(&mut self) -> Result<Caller, Refusal> {
        let (flavor, mut body) = (self.u32()?, Self(self.opaque(MAX_AUTH_BYTES)?));
        let _verifier = (self.u32()?, self.opaque(MAX_AUTH_BYTES)?);
        if flavor == auth_flavor::AUTH_NULL as u32 {
            return Ok(Caller::squashed(0, [0]));
        }
        let (_stamp, _machine) = (body.u32()?, body.opaque(MAX_MACHINE_NAME_BYTES)?);
        let (uid, gid, groups) = (body.u32()?, body.u32()?, body.u32()?);
        if flavor != auth_flavor::AUTH_UNIX as u32 || groups > MAX_GROUPS {
            return Err(Refusal::Credentials);
        }
        let gids = (0..groups).map(|_| body.u32()).chain([Ok(gid)]);
        Ok(Caller::squashed(uid, gids.collect::<Result<Vec<_>, _>>()?))
    }
}

pub(super) struct Call<'a> {
    pub(super) xid: u32,
    pub(super) program: u32,
    version: u32,
    pub(super) procedure: u32,
    pub(super) caller: Caller,
    pub(super) arguments: Arguments<'a>,
}

impl<'a> Call<'a> {
    /// The xid, and the call or why it is refused. `None` if it is no call at all.
    pub(super) fn parse(record: &'a [u8]) -> Option<(u32, Result<Self, Refusal>)> {
        let mut arguments = Arguments(record);
        let [xid, kind, rpc, program, version, procedure] = [(); 6].map(|()| arguments.u32().ok());
        let program = program?;
        let version = version?;
        let procedure = procedure.filter(|_| kind == Some(msg_type::CALL as u32))?;
        let caller = if rpc? == RPC_VERSION_2 {
            arguments.caller().map_err(|_| Refusal::Credentials)
        } else {
            Err(Refusal::RpcVersion)
        };
        let xid = xid?;
        Some((xid, caller.map(|caller| Self { xid, program, version, procedure, caller, arguments })))
    }

    pub(super) fn of_version(self, version: u32) -> Result<Self, Refusal> {
        if self.version == version { Ok(self) } else { Err(Refusal::Version(version)) }
    }
}

/// Bytes to send, and the room that they take until then.
#[derive(Default)]
pub(super) struct Reply {
    pub(super) parts: Vec<Bytes>,
    pub(super) room: Vec<OwnedSemaphorePermit>,
}

impl Reply {
    pub(super) fn of(results: &impl Pack) -> Self {
        Self::default().and(results)
    }

    pub(super) fn then(mut self, more: Self) -> Self {
        self.parts.extend(more.parts);
        self
    }

    pub(super) fn and(mut self, more: &impl Pack) -> Self {
        let mut bytes = Vec::with_capacity(more.packed_size());
        more.pack(&mut bytes).expect("a vector takes anything");
        self.parts.push(bytes.into());
        self
    }
}

pub(super) fn envelop(xid: u32, result: Result<Reply, Refusal>) -> Reply {
    let accepted =
        |reply_data| reply_body::MSG_ACCEPTED(accepted_reply { verf: opaque_auth::default(), reply_data });
    let body = match result.as_ref().err() {
        None => accepted(accept_stat_data::SUCCESS),
        Some(Refusal::RpcVersion) => {
            reply_body::MSG_DENIED(rejected_reply::rpc_mismatch(RPC_VERSION_2, RPC_VERSION_2))
        }
        Some(Refusal::Credentials) => {
            reply_body::MSG_DENIED(rejected_reply::auth_error(auth_stat::AUTH_BADCRED))
        }
        Some(Refusal::Program) => accepted(accept_stat_data::PROG_UNAVAIL),
        Some(&Refusal::Version(only)) => accepted(accept_stat_data::PROG_MISMATCH { low: only, high: only }),
        Some(Refusal::Procedure) => accepted(accept_stat_data::PROC_UNAVAIL),
        Some(Refusal::Garbage) => accepted(accept_stat_data::GARBAGE_ARGS),
    };
    let header = Reply::of(&rpc_msg { xid, body: msg_body::REPLY(body) });
    let Reply { parts, room } = result.unwrap_or_default();
    Reply { parts: [header.parts, parts].concat(), room }
}
