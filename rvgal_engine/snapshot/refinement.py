"""The fields of a share through which workers refine a posterior together."""

from typing import TypedDict

import numpy as np

from rvgal_engine.posterior.importance import Gaussian, Refined, Reply, Request
from rvgal_engine.posterior.posteriors import Posteriors
from rvgal_engine.snapshot.quadratics import quadratic_record, read_quadratic
from rvgal_model.parameters.draws import WeightedDraws, proposal_from_bytes, proposal_to_bytes
from rvgal_schemas.records.checkpoints import RefinedRecord, ReplyRecord, RequestRecord, Share, signed


class Fields(TypedDict):
    request: RequestRecord | None
    reply: ReplyRecord | None
    refined: RefinedRecord | None


def export_refinement(posteriors: Posteriors, share: int) -> Fields:
    found, posterior = Fields(request=None, reply=None, refined=None), int(posteriors.shares["posterior"][share])
    if request := posteriors.shares.requests.get(share):
        found["request"] = RequestRecord(
            serial=request.serial,
            round=request.round,
            count=request.count,
            final=request.final,
            proposal=proposal_to_bytes(request.proposal),
            likelihood=quadratic_record(request.likelihood) if request.likelihood else None,
        )
    if reply := posteriors.shares.replies.get(share):
        found["reply"] = ReplyRecord(
            request=reply.request,
            digest=signed(reply.digest),
            groups=reply.groups,
            terms=quadratic_record(reply.terms),
            log_likelihoods=np.r_[reply.value, reply.log_likelihoods].astype("<f8").tobytes(),
        )
    if (refined := posteriors.refined.get(posterior)) and share in posteriors.shares.leaders:
        proposal, log_weights = refined.draws.to_bytes() if refined.draws else (b"", b"")
        found["refined"] = RefinedRecord(
            serial=refined.serial,
            digest=signed(refined.digest),
            groups=refined.groups,
            mean=refined.gaussian.mean.tolist(),
            covariance=refined.gaussian.covariance.ravel().tolist(),
            proposal=proposal,
            log_weights=log_weights,
            effective_draws=refined.effective_draws,
            pareto_shape=refined.pareto_shape,
            evidence_correction=refined.evidence_correction,
        )
    return found


def fold_refinement(posteriors: Posteriors, share: int, record: Share) -> None:
    shares, posterior = posteriors.shares, int(posteriors.shares["posterior"][share])
    shares.requests.pop(share, None)
    shares.replies.pop(share, None)
    if shares["outdated"][share]:
        return
    if len(record["terms"]["centre"]) == posteriors.structure.size:  # or else it knew fewer crossed levels
        if request := record["request"]:
            terms = read_quadratic(request["likelihood"]) if request["likelihood"] else None
            proposal = proposal_from_bytes(request["proposal"])
            shares.requests[share] = Request(
                request["serial"], request["round"], request["count"], request["final"], proposal, terms
            )
        if reply := record["reply"]:
            values, terms = np.frombuffer(reply["log_likelihoods"], "<f8"), read_quadratic(reply["terms"])
            shares.replies[share] = Reply(
                reply["request"], reply["digest"] % 2**64, reply["groups"], terms, float(values[0]), values[1:]
            )
    known = posteriors.refined.get(posterior)
    if record["refined"]:
        shares.leaders.add(share)
    if (stored := record["refined"]) and (not known or stored["serial"] >= known.serial):
        mean = np.array(stored["mean"])
        posteriors.refined[posterior] = Refined(
            stored["serial"],
            stored["digest"] % 2**64,
            stored["groups"],
            Gaussian(mean, np.array(stored["covariance"]).reshape(len(mean), -1)),
            WeightedDraws.from_bytes(stored["proposal"], stored["log_weights"]) if stored["proposal"] else None,
            stored["effective_draws"],
            stored["pareto_shape"],
            stored["evidence_correction"],
        )
