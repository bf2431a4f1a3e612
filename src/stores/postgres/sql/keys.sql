-- A rejection binds only the runs that had begun before it: one on a node that the client has left must not commit
-- after the client was told of a rejection, but a retry or a resend may. age_ms is how long ago the run began.

-- A statement can arrive late, which makes the run look younger, but never younger than its transaction.
create function gd_began_at(age_ms float8) returns timestamptz
language sql stable as $$ select least(statement_timestamp() - age_ms * interval '1 ms', transaction_timestamp()) $$;

create function gd_first_outcome(key_id bytea, age_ms float8) returns bytea
language plpgsql set search_path from current set enable_seqscan = off set jit = off as $$
begin
  return (select outcome from gd_keys where id = key_id and (rejected_at >= gd_began_at(age_ms)) is not false);
end $$;

-- Stores the outcome and returns null, or returns the outcome that came first. It waits for a transaction that is
-- storing one, so it also settles a commit that is in doubt.
create function gd_settle(key_id bytea, age_ms float8, new_outcome bytea, is_rejection boolean, keep_ms bigint)
returns bytea language plpgsql set search_path from current set lock_timeout = '5s'
set enable_seqscan = off set jit = off as $$
begin
  insert into gd_keys values (key_id, new_outcome, case when is_rejection then clock_timestamp() end, gd_now() + keep_ms)
  on conflict (id) do update
  set outcome = excluded.outcome, rejected_at = excluded.rejected_at, expires_at = excluded.expires_at
  where gd_keys.rejected_at < case when is_rejection then 'infinity' else gd_began_at(age_ms) end;
  if found then return null; end if;
  return (select outcome from gd_keys where id = key_id);
end $$;

-- As gd_settle, but it fails if another outcome came first, so that COMMIT can be sent without waiting for it.
create function gd_store_reply(key_id bytea, age_ms float8, reply bytea, keep_ms bigint)
returns void language plpgsql set search_path from current set lock_timeout = '5s' as $$
begin
  insert into gd_keys values (key_id, reply, null, gd_now() + keep_ms) on conflict (id) do nothing;
  if found then return; end if;
  if gd_settle(key_id, age_ms, reply, false, keep_ms) is not null then
    raise 'This message was handled already, so its repeat is rolled back.' using errcode = 'GD003';
  end if;
end $$;
