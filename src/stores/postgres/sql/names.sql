create function gd_claim(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  head gd_names := gd_collected_head(subject);
  claim_id bytea := gd_bytes(blob, args -> 'claimId');
  now_ms bigint := gd_now();
begin
  if head.claim_id is distinct from claim_id then
    if args ? 'idleForMs' and (head.active_at = 0 or now_ms - head.active_at < gd_limit(args ->> 'idleForMs')) then
      return;
    end if;
    -- A name that is deleted and claimed again within one tick of the clock must not get its old token back.
    head.token := greatest(head.token + 1, now_ms, gd_recall(subject, '') + 1);
    head.sequence := 0;
    head.claim_id := claim_id;
    head.owner := gd_bytes(blob, args -> 'owner');
    head.active_at := now_ms;
    perform gd_put_head(head);
  end if;
  return next gd_say(head.token);
  return query select null::jsonb, key, bytes from gd_records where name = subject;
end $$;

create function gd_commit(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  head gd_names := gd_head(subject);
  token bigint := args ->> 'token';
  sequence bigint := args ->> 'sequence';
  part jsonb;
begin
  if gd_is_superseded(head, token) then
    return next gd_say('superseded'::text);
    return;
  end if;
  -- Otherwise it is a repeat, which succeeds and writes nothing.
  if head.token < token or head.sequence < sequence then
    if args -> 'replace' = 'true' then
      delete from gd_records where name = subject;
    elsif head.token < token or head.sequence < sequence - 1 then
      return next gd_say('lost'::text);
      return;
    end if;
    -- A rolled-back head names an earlier owner, whose repeated claim must not be answered with this token.
    if head.token < token then
      head.claim_id := null;
      head.owner := null;
    end if;
    if args -> 'sets' <> '[]' then
      insert into gd_records
      select subject, gd_bytes(blob, pair -> 0), gd_bytes(blob, pair -> 1) from jsonb_array_elements(args -> 'sets') pair
      on conflict (name, key) do update set bytes = excluded.bytes;
    end if;
    for part in select * from jsonb_array_elements(args -> 'deletes') loop
      delete from gd_records where name = subject and key = gd_bytes(blob, part);
    end loop;
    for part in select * from jsonb_array_elements(args -> 'takeMail') loop
      head := gd_without_mail(head, gd_bytes(blob, part), 0);
    end loop;
    head.token := token;
    head.sequence := sequence;
    head.outbox := args -> 'backlog';
    head.active_at := gd_now();
    perform gd_put_head(head);
  end if;
  return next gd_say(case when head.mail_count > 0 then 'mail' else 'committed' end);
end $$;

create function gd_release(subject bytea, args jsonb) returns setof gd_answer language plpgsql as $$
declare
  head gd_names := gd_collected_head(subject);
  forget boolean := args -> 'forget';
begin
  if head.token = 0 or head.token <> (args ->> 'token')::bigint then
    return next gd_say(false);
  elsif forget and head.mail_count = 0 then
    delete from gd_records where name = subject;
    delete from gd_names where name = subject;
    perform gd_remember(subject, '', head.token);
    return next gd_say(true);
  else
    update gd_names set claim_id = null, owner = null, active_at = gd_now() where name = subject;
    return next gd_say(not forget);
  end if;
end $$;

-- The functions below write nothing, so they count posted mail where it lies. Being stable, each sees one instant.

create function gd_describe(subject bytea) returns setof gd_answer language plpgsql stable as $$
declare
  head gd_names;
  posted record;
begin
  select * into head from gd_names where name = subject;
  select count(*) as messages, coalesce(sum(size), 0) as bytes, min(appended_at) as oldest_at
  into posted from gd_posted where name = subject;
  if head.name is null and posted.messages = 0 then return; end if;
  return next gd_say(jsonb_build_object(
    'activeAt', coalesce(head.active_at, posted.oldest_at),
    'outbox', coalesce(head.outbox, '{"messages": 0, "bytes": 0, "oldestAt": 0}'),
    'mailbox', jsonb_build_object(
      'messages', coalesce(head.mail_messages, 0) + posted.messages,
      'bytes', coalesce(head.mail_bytes, 0) + posted.bytes,
      'oldestAt', coalesce((select appended_at from gd_mail where name = subject order by place limit 1), posted.oldest_at, 0)
    )
  ), subject, head.owner);
end $$;

create function gd_list(after bytea, args jsonb) returns setof gd_answer language plpgsql stable as $$
declare
  page integer := args -> 'limit';
begin
  return query select status.* from (
    (select name from gd_names where name > after order by name limit page)
    union (select distinct name from gd_posted where name > after order by name limit page)
    order by name limit page
  ) listed, gd_describe(listed.name) status order by listed.name;
end $$;

create function gd_peek(subject bytea) returns setof gd_answer language plpgsql stable as $$
begin
  return query select null::jsonb, key, bytes from gd_records where name = subject;
  return query select to_jsonb(messages), id, gd_whole(bytes, body_id) from gd_mail where name = subject order by place;
  return query select to_jsonb(1), id, gd_whole(bytes, body_id) from gd_posted where name = subject order by serial;
end $$;
