"""`Lookup`: one attempt's use of the cache, from its key to a hit, or to the entry that it leaves."""

import time
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

from msgspec import structs

from tricobbler._base.basis import NO_BASIS, Fact
from tricobbler._base.errors import StoreError
from tricobbler._base.plain import SMALL, digest, is_small
from tricobbler._base.text import quote
from tricobbler._code.contents import Hasher, Unhashable
from tricobbler._manifest.user_schema import result_mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.reusing import Reused
from tricobbler._scheduler.cache_claims import Claims, place_of
from tricobbler._scheduler.steps import Body, Step
from tricobbler._store import attachments, layout
from tricobbler._store.cache import Entry, Shelf
from tricobbler._store.lines import CachedLine

_RECIPE = 1
"""Raise it when a key comes to mean something else. Older entries then miss."""
_AS_THEY_ARE = ("file", "listing", "script", "parameter", "index", "access", "failure", "fallback")
"""The kinds of fact that mean the same in any run, so that the plan's own comparison can judge them."""


class Lookup:
    """`reusing.CacheUse`. `is_promised` is whether its state has `cache`, and not only the run."""

    def __init__(
        self,
        attempt: Attempt,
        body: Body,
        step: Step,
        claims: Claims,
        hasher: Hasher,
        max_age: float | None,
        is_afresh: bool,
        is_promised: bool,
    ) -> None:
        self._attempt = attempt
        self._body = body
        self._step = step
        self._claims = claims
        self._hasher = hasher
        self._max_age = max_age
        self._is_afresh = is_afresh
        self._is_promised = is_promised
        self._store = str(attempt.services.owner.path.parent)
        self._place = place_of(attempt.services.owner.history, attempt.record)
        self._place_digest = digest(self._place)
        self._of_step = ""
        self._keys: list[str] = []
        self._call = 0
        self._is_kept_out = False
        self._before = NO_BASIS
        self._seen: set[Fact] = set()
        self._given: set[str] = set()
        self._facts: list[Any] = []

    def begin(self, of_step: str | Unhashable) -> None:
        """Take the part of the key that all attempts of the step share, or the reason why there is none."""
        if isinstance(of_step, Unhashable):
            self.keep_out(str(of_step))
        else:
            self._of_step = of_step

    def note(self, facts: Iterable[Fact], is_hidden: bool = False) -> None:
        if self._keys or is_hidden:
            self._seen.update(facts)

    def note_given(self, names: Iterable[str]) -> None:
        if self._keys:
            self._given.update(names)

    def note_tool_call(self) -> None:
        if not self._is_promised:
            self.keep_out()

    def answered_by(self, call: int) -> None:
        self._call = call

    def keep_out(self, why: str | None = None) -> None:
        self._is_kept_out = True
        if why is not None:
            name = self._attempt.scope.instance.pattern_of(self._attempt.record.state)
            warning = f"state {quote(name)} is never cached, since {why}"
            self._attempt.services.log.warn_once(warning, warning, is_about_setup=True)

    # Taking

    async def look_up(self, *calls: Any) -> None:
        services = self._attempt.services
        try:
            if not self._is_kept_out:
                whole = [[call, await self._within_reach()] for call in calls]
                self._keys = self._hash(whole) if is_small(whole) else await services.threads.run(self._hash, whole)
        except Unhashable as error:
            self.keep_out(str(error))
        self._before = self._attempt.record.basis
        # Only where no model may be asked does a fallback's answer do before the first choice has been tried.
        for call, key in enumerate(() if self._is_afresh else self._keys if services.is_offline else self._keys[:1]):
            await self._take(key, call)
        await self._step.pace(self._attempt)

    async def _within_reach(self) -> list[Any]:
        """What the attempt's own code, or its workers, can have without that going on record."""
        attempt, found = self._attempt, list[Any]()
        if any("runtime" in function.names for function in self._step.functions):
            inputs = await attempt.inputs.fetch(attempt.services.threads)
            found += [sorted(inputs.items()), [[each.state, each.message, each.output] for each in attempt.feedback]]
        if self._step.equipment.workers and (given := attempt.scope.given) is not None:
            found.append(
                await attempt.services.threads.run(lambda: [given.value(name) for name in sorted(attempt.given_names)])
            )
        return found

    def _hash(self, calls: Iterable[Any]) -> list[str]:
        return [self._hasher.digest([_RECIPE, self._of_step, call]) for call in calls]

    async def _take(self, key: str, call: int) -> None:
        attempt, shelf = self._attempt, Shelf(self._store, key)
        policy = attempt.policy
        with closing(self._claims.candidates(shelf, key, attempt.record, self._place_digest)) as candidates:
            for entry in candidates:
                if self._max_age is not None and time.time() - entry.time > self._max_age:
                    continue
                if self._was_rejected(entry):
                    continue
                is_quick = entry.size < SMALL and not (
                    entry.facts or entry.modules or policy.check or "return_type" in policy.parameters
                )
                load = partial(self._load, shelf, entry)
                found = load() if is_quick else await attempt.services.threads.run(load)
                if found is None or self._claims.is_held(entry, attempt.record, self._place_digest):
                    continue
                result, conversation, facts = found
                self._record_hit(entry, facts)
                if entry.place != self._place:
                    taken = structs.replace(entry, place=self._place, taken_by=attempt.record.execution_id)
                    self._add(shelf, taken, partial(shelf.file, entry))
                raise Reused(result, conversation, call)

    def _was_rejected(self, entry: Entry) -> bool:
        """Whether this attempt is a repair, and the entry is an answer that its place has just given."""
        return bool(self._attempt.feedback) and self._claims.used.get(entry.execution_id) == self._place_digest

    def _load(self, shelf: Shelf, entry: Entry) -> tuple[Any, list[dict[str, Any]], list[Fact]] | None:
        """The result, the conversation and the facts of an entry that passes everything that a fresh result must."""
        attempt = self._attempt
        try:
            facts = self._as_of_now(entry)
            if facts is None:
                return None
            result = attachments.load(shelf.file(entry, layout.PICKLE), entry, lambda: attempt.services.folder)[
                "result"
            ]
            conversation = shelf.conversation(entry)
        except (StoreError, OSError, ValueError, LookupError, TypeError, Unhashable):
            return None
        schema = attempt.policy.parameters.get("return_type")
        if (schema is not None and result_mismatch(schema, result)) or (
            attempt.policy.check and attempt.failed_checks(result)
        ):
            return None
        return result, conversation, facts

    def _as_of_now(self, entry: Entry) -> list[Fact] | None:
        """What a hit would rest on. None unless all that the entry has read is the same, and may still be read."""
        attempt, scope = self._attempt, self._attempt.scope
        stored = [Fact(*fields) for fields in entry.facts]
        facts = [fact for fact in stored if fact.kind in _AS_THEY_ARE]
        for fact in facts:
            if fact.kind == "script":
                scope.home.scripts.look_at(fact.name)
        if facts and scope.why_stale(attempt.record.state, frozenset(facts), attempt.record.item) is not None:
            return None
        for fact in stored:
            if fact.kind == "index" and attempt.record.item is None:
                return None
            if fact.kind in ("read", "given") and self._contents(fact.kind, fact.name) != fact.value:
                return None
            if fact.kind == "read":
                facts.append(Fact("read", fact.name, scope.instance.states[fact.name].result_id))
            elif fact.kind == "given" and scope.given is not None:
                facts += scope.given.facts(fact.name)
        return facts

    def _contents(self, kind: str, name: str) -> str | None:
        """The digest of a state's result, or of a given value. Raises LookupError if the attempt can have neither."""
        attempt = self._attempt
        if kind == "given":
            if attempt.scope.given is None or name not in attempt.given_names:
                raise LookupError(name)
            return self._hasher.digest(attempt.scope.given.value(name))
        record = attempt.scope.instance.states[name].result
        if record is None:
            return None
        attachment = attempt.services.owner.attachment(record)
        return self._hasher.digest([attachment["result"], attachment["description"]])

    def _record_hit(self, entry: Entry, facts: list[Fact]) -> None:
        attempt, state = self._attempt, self._attempt.record.state
        self._is_kept_out = True
        self._claims.used[entry.execution_id] = self._place_digest
        line = CachedLine(
            id=attempt.record.execution_id,
            run=entry.run,
            origin=entry.execution_id,
            duration=entry.duration,
            tokens=entry.tokens if entry.tokens.requests else None,
            on=[(fact.kind, fact.name, None if fact.value is None else str(fact.value), fact.worker) for fact in facts],
            workers={
                agent_id: self._body.workers[state, agent_id].fingerprint for agent_id in self._step.equipment.workers
            },
        )
        attempt.append(line)
        attempt.write_log(f"from the cache: {entry.execution_id} of run {entry.run}")

    # Storing

    async def close(self, result: Any) -> None:
        """The agent has succeeded. Work out what its entry will say that it read."""
        if self._is_kept_out or not self._keys:
            return
        basis = self._attempt.record.basis
        facts = (basis - self._before) | self._seen | {fact for fact in basis if fact.kind in ("parameter", "script")}
        if any(
            fact.kind in ("file", "listing") and self._attempt.scope.files.is_in_run_folder(fact.name) for fact in basis
        ):
            self.keep_out("it reads files in run.folder")
        elif is_small(result) and str(self._hasher.forbidden) in repr(result):
            self.keep_out("its result is a path in run.folder")
        elif facts or self._given:
            try:
                self._facts = await self._attempt.services.threads.run(self._portable, facts)
            except Unhashable as error:
                self.keep_out(str(error))

    def _portable(self, facts: Iterable[Fact]) -> list[Any]:
        found = {("given", name, self._contents("given", name), "") for name in self._given}
        for fact in facts:
            if fact.kind == "read":
                found.add(("read", fact.name, self._contents("read", fact.name), ""))
            elif fact.kind in _AS_THEY_ARE and (fact.kind != "fallback" or fact.worker):
                found.add((fact.kind, fact.name, None if fact.value is None else str(fact.value), fact.worker))
        return sorted(found, key=str)

    def store(self) -> None:
        """The attempt is committed as a success."""
        if self._is_kept_out or not self._keys:
            return
        record, owner = self._attempt.record, self._attempt.services.owner
        entry = Entry(
            execution_id=record.execution_id,
            run=owner.path.name,
            place=self._place,
            time=time.time(),
            facts=self._facts,
            checksum=record.checksum,
            size=record.size,
            pickle_size=record.pickle_size,
            modules=dict(record.modules or {}),
            duration=record.duration or 0,
            tokens=record.tokens,
        )
        self._add(Shelf(self._store, self._keys[self._call]), entry, partial(owner.file, record.execution_id))
        self._claims.used[record.execution_id] = self._place_digest

    def _add(self, shelf: Shelf, entry: Entry, file_of: Callable[[str], str]) -> None:
        """Make an entry this place's own. A cache that cannot be written costs the run nothing."""

        def replaces(earlier: Entry) -> bool:
            return earlier.facts == entry.facts and not self._was_rejected(earlier)

        try:
            shelf.add(self._place_digest, entry, file_of, replaces)
        except (OSError, UnicodeError) as error:
            warning = f"the cache in {self._store} cannot be written ({getattr(error, 'strerror', error)})"
            self._attempt.services.log.warn_once(
                Entry, f"{warning}; the run goes on without adding to it", is_about_setup=True
            )
