-- A rejection binds only the runs that had begun before it: one on a node that the client has left must not commit
-- after the client was told of a rejection, but a retry or a resend may. age_ms is how long ago the run began.

create function gd_first_outcome(key_id bytea, age_ms float8) returns bytea
language plpgsql set search_path from current set enable_seqscan = off set jit = off as $$
begin
  return (
    select outcome from gd_keys
    where id = key_id and (rejected_at >= statement_timestamp() - age_ms * interval '1 ms') is not false
  );
end $$;

-- Stores the outcome and returns null, or returns the outcome that came first. It waits for a transaction that is
-- storing one, so it also settles a commit that is in doubt.
create function gd_settle(key_id bytea, age_ms float8, new_outcome bytea, is_rejection boolean, keep_ms bigint)
returns bytea language plpgsql set search_path from current set lock_timeout = '5s' as $$
begin
  insert into gd_keys values (key_id, new_outcome, case when is_rejection then clock_timestamp() end, gd_now() + keep_ms)
  on conflict (id) do update
  set outcome = excluded.outcome, rejected_at = excluded.rejected_at, expires_at = excluded.expires_at
  where gd_keys.rejected_at < statement_timestamp() - case when is_rejection then 0 else age_ms end * interval '1 ms';
  if found then return null; end if;
  return gd_first_outcome(key_id, 1e13);
end $$;
