-- A store call is a function of a subject (a name or a table), its arguments, and a blob that holds all their bytes.
-- It answers with any number of these rows.
create type gd_answer as (facts jsonb, key bytea, bytes bytea);

create function gd_say(facts anyelement, key bytea = null, bytes bytea = null) returns gd_answer
language sql stable as $$ select to_jsonb(facts), key, bytes $$;

-- In arguments, bytes are [start, length] in the blob. Anything else gives null.
create function gd_bytes(blob bytea, part jsonb) returns bytea
language sql immutable as $$ select substring(blob from (part ->> 0)::integer + 1 for (part ->> 1)::integer) $$;

-- JSON has no infinity, so null stands for it.
create function gd_limit(given text) returns float8
language sql immutable as $$ select coalesce(given::float8, 'infinity') $$;

create function gd_now() returns bigint
language sql as $$ select floor(date_part('epoch', clock_timestamp()) * 1000)::bigint $$;

create function gd_recall(subject bytea, topic bytea) returns bigint language plpgsql as $$
begin
  return coalesce((select value from gd_memos where name = subject and about = topic), -1);
end $$;

create function gd_remember(subject bytea, topic bytea, number bigint) returns void language plpgsql as $$
begin
  insert into gd_memos values (subject, topic, number, gd_now() + 3600000)
  on conflict (name, about) do update set value = excluded.value, expires_at = excluded.expires_at;
end $$;

-- A name that the store does not have has an active_at of 0.
create function gd_head(subject bytea) returns gd_names language plpgsql as $$
declare
  head gd_names;
begin
  select * into head from gd_names where name = subject;
  if found then return head; end if;
  return row(subject, 0, 0, null, null, 0, '{"messages": 0, "bytes": 0, "oldestAt": 0}', 0, 0, 0, 0, 0)::gd_names;
end $$;

create function gd_put_head(head gd_names) returns void language plpgsql as $$
begin
  update gd_names set (
    token, sequence, claim_id, owner, active_at, outbox, mail_count, mail_messages, mail_bytes, last_appended, last_read
  ) = (
    head.token, head.sequence, head.claim_id, head.owner, head.active_at, head.outbox,
    head.mail_count, head.mail_messages, head.mail_bytes, head.last_appended, head.last_read
  ) where name = head.name;
  if not found then insert into gd_names values (head.*); end if;
end $$;

-- Whether a greater token owns the name, or has deleted it. No writer's memo has the empty topic.
create function gd_is_superseded(head gd_names, token bigint) returns boolean language plpgsql as $$
begin
  if head.token > 0 then return head.token > token; end if;
  return gd_recall(head.name, '') > token;
end $$;
