//! A portmapper of version 2 that knows only our own programs, for clients that cannot be told a port.

use nfs3_types::portmap::{self, IPPROTO_TCP, IPPROTO_UDP, PMAP_PROG as Procedure, mapping};
use nfs3_types::xdr_codec::List;
use nfs3_types::{mount, nfs3};

use super::rpc::{Call, Refusal, Reply};
use super::{locks, monitor};

pub(super) fn call([nfs, own]: [u16; 2], call: Call<'_>) -> Result<Reply, Refusal> {
    if call.program != portmap::PROGRAM {
        return Err(Refusal::Program);
    }
    let Call { procedure, mut arguments, .. } = call.of_version(portmap::VERSION)?;
    let known = [
        (portmap::PROGRAM, portmap::VERSION, IPPROTO_TCP, own),
        (portmap::PROGRAM, portmap::VERSION, IPPROTO_UDP, own),
        (mount::PROGRAM, mount::VERSION, IPPROTO_TCP, nfs),
        (nfs3::PROGRAM, nfs3::VERSION, IPPROTO_TCP, nfs),
        (locks::PROGRAM, locks::VERSION, IPPROTO_TCP, nfs),
        (monitor::PROGRAM, monitor::VERSION, IPPROTO_TCP, nfs),
        (monitor::PROGRAM, monitor::VERSION, IPPROTO_UDP, own),
    ];
    let mut known = known.into_iter().filter(|it| it.3 != 0).map(|(prog, vers, prot, port)| mapping {
        prog,
        vers,
        prot,
        port: port.into(),
    });
    Ok(match Procedure::try_from(procedure).map_err(|_| Refusal::Procedure)? {
        Procedure::PMAPPROC_NULL => Reply::default(),
        Procedure::PMAPPROC_SET | Procedure::PMAPPROC_UNSET => Reply::of(&false),
        // As is usual, another version gets the port too, and learns there which one we have.
        Procedure::PMAPPROC_GETPORT => {
            let (program, _version, protocol) = (arguments.u32()?, arguments.u32()?, arguments.u32()?);
            Reply::of(&known.find(|it| (it.prog, it.prot) == (program, protocol)).map_or(0, |it| it.port))
        }
        Procedure::PMAPPROC_DUMP => Reply::of(&List(known.collect())),
        Procedure::PMAPPROC_CALLIT => return Err(Refusal::Procedure),
    })
}
