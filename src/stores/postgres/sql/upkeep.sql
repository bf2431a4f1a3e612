-- The hints of other senders that the last poll's snapshot could not see, whatever order they committed in, and the
-- names that have posted mail. Being stable, it reads them in the very snapshot that it returns.
create function gd_poll(args jsonb, own_sender text) returns setof gd_answer language plpgsql stable as $$
declare
  seen pg_snapshot := args ->> 'snapshot';
begin
  return next gd_say(pg_current_snapshot()::text);
  -- One range from the snapshot's lowest id would grow for as long as any transaction stays open.
  return query select '"hints"'::jsonb, null::bytea, names from (
    select names, sender from gd_hints where xid >= pg_snapshot_xmax(seen)
    union all select names, sender from gd_hints where xid = any (array(select pg_snapshot_xip(seen)))
  ) unseen where sender <> own_sender;
  return query select '"posted"'::jsonb, name, null::bytea
  from (select distinct name from gd_posted order by name limit (args -> 'maxPosted')::integer) posted;
end $$;

-- Deletes a share of what has expired, and says whether more is left.
create function gd_sweep() returns setof gd_answer language plpgsql as $$
declare
  share constant integer := 2000;
  now_ms bigint := gd_now();
  keys integer;
  memos integer;
begin
  -- Two sweeps at once could each hold a row that the other's batch writes.
  if not pg_try_advisory_xact_lock('gd_format'::regclass::integer, 0) then return; end if;
  delete from gd_keys where ctid = any (array(
    select ctid from gd_keys where expires_at <= now_ms order by expires_at limit share for update skip locked
  ));
  get diagnostics keys = row_count;
  delete from gd_memos where ctid = any (array(
    select ctid from gd_memos where expires_at <= now_ms order by expires_at limit share for update skip locked
  ));
  get diagnostics memos = row_count;
  delete from gd_hints where sent_at <= now_ms - 30000;
  delete from gd_bodies body
  where not exists (select from gd_mail where body_id = body.id) and not exists (select from gd_posted where body_id = body.id);
  return next gd_say(share in (keys, memos));
end $$;
