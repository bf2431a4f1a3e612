create function gd_whole(bytes bytea, body_id bigint) returns bytea language plpgsql stable as $$
begin
  if body_id is null then return bytes; end if;
  return bytes || (select body.bytes from gd_bodies body where body.id = body_id);
end $$;

-- The name's head, once what transactions have committed for it is in its mailbox.
create function gd_collected_head(subject bytea) returns gd_names language plpgsql as $$
declare
  head gd_names := gd_head(subject);
  added record;
begin
  if not exists (select from gd_posted where name = subject) then return head; end if;
  with posted as (delete from gd_posted where name = subject returning *),
  moved as (
    insert into gd_mail
    select subject, head.last_appended + row_number() over (order by serial), id, 1, size, appended_at, bytes, body_id
    from posted returning size
  )
  select count(*) as pieces, coalesce(sum(size), 0) as size into added from moved;
  head.last_appended := head.last_appended + added.pieces;
  head.mail_count := head.mail_count + added.pieces;
  head.mail_messages := head.mail_messages + added.pieces;
  head.mail_bytes := head.mail_bytes + added.size;
  if head.active_at = 0 then head.active_at := gd_now(); end if;
  perform gd_put_head(head);
  return head;
end $$;

-- Deletes the mail if it lies above that place. The caller puts the changed head.
create function gd_without_mail(head gd_names, mail_id bytea, above bigint) returns gd_names language plpgsql as $$
declare
  gone record;
begin
  -- The sum keeps the planner from walking the mailbox by place.
  delete from gd_mail where id = mail_id and name = head.name and place + 0 > above returning messages, size into gone;
  if found then
    head.mail_count := head.mail_count - 1;
    head.mail_messages := head.mail_messages - gone.messages;
    head.mail_bytes := head.mail_bytes - gone.size;
  end if;
  return head;
end $$;

create function gd_append(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  head gd_names := gd_collected_head(subject);
  writer bytea := 'w'::bytea || gd_bytes(blob, args -> 'writer');
  piece record;
begin
  if (args ->> 'sequence')::bigint <= gd_recall(subject, writer) then
    return next gd_say('appended'::text);
    return;
  end if;
  if head.mail_messages >= gd_limit(args ->> 'maxMessages') or head.mail_bytes >= gd_limit(args ->> 'maxBytes') then
    return next gd_say('full'::text);
    return;
  end if;
  perform gd_remember(subject, writer, (args ->> 'sequence')::bigint);
  for piece in select * from jsonb_to_recordset(args -> 'mail') as (id jsonb, messages bigint, size bigint, bytes jsonb) loop
    -- A repeat that outlives its memo brings ids that may still wait.
    insert into gd_mail values (
      subject, head.last_appended + 1, gd_bytes(blob, piece.id), piece.messages, piece.size, gd_now(),
      gd_bytes(blob, piece.bytes)
    ) on conflict (id, name) do nothing;
    continue when not found;
    head.last_appended := head.last_appended + 1;
    head.mail_count := head.mail_count + 1;
    head.mail_messages := head.mail_messages + piece.messages;
    head.mail_bytes := head.mail_bytes + piece.size;
  end loop;
  if head.active_at = 0 then head.active_at := gd_now(); end if;
  perform gd_put_head(head);
  return next gd_say('appended'::text);
end $$;

create function gd_read_mail(subject bytea, args jsonb) returns setof gd_answer language plpgsql as $$
declare
  room float8 := gd_limit(args ->> 'maxBytes');
  head gd_names := case when room > 0 then gd_collected_head(subject) else gd_head(subject) end;
  token bigint := args ->> 'token';
  piece gd_mail;
begin
  if gd_is_superseded(head, token) then
    return next gd_say('superseded'::text);
  elsif head.token < token or head.sequence < (args ->> 'sequence')::bigint then
    return next gd_say('lost'::text);
  elsif room > 0 and head.mail_count > 0 then
    for piece in select * from gd_mail where name = subject order by place loop
      return next gd_say(piece.messages, piece.id, gd_whole(piece.bytes, piece.body_id));
      room := room - piece.size;
      exit when room <= 0;
    end loop;
    update gd_names set last_read = piece.place where name = subject and last_read < piece.place;
  end if;
end $$;

create function gd_withdraw(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  head gd_names := gd_head(subject);
  rest gd_names := gd_without_mail(head, gd_bytes(blob, args -> 'id'), head.last_read);
begin
  if rest.mail_count < head.mail_count then perform gd_put_head(rest); end if;
  return next gd_say(rest.mail_count < head.mail_count);
end $$;

create function gd_peek_mail(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  mail_id bytea := gd_bytes(blob, args -> 'id');
begin
  return query select to_jsonb(messages), id, gd_whole(bytes, body_id) from gd_mail where id = mail_id and name = subject;
end $$;

-- This runs in the application's transaction, and takes no lock that anybody else waits for. It returns the positions,
-- from 1, of the pieces whose mailbox is full, or null if the transaction is no longer the one with that id.
create function gd_post(xid xid8, pieces jsonb, blob bytea, body bytea, max_messages float8, max_bytes float8)
returns jsonb language plpgsql set search_path from current set enable_seqscan = off set jit = off as $$
declare
  shared_id bigint;
  full_mailboxes jsonb;
begin
  if xid <> pg_current_xact_id() then return null; end if;
  if jsonb_array_length(pieces) > 1 and length(body) > 1024 then
    insert into gd_bodies (bytes) values (body) returning id into shared_id;
  end if;
  with piece as (
    select nth, gd_bytes(blob, given -> 0) as name, gd_bytes(blob, given -> 1) as id, gd_bytes(blob, given -> 2) as head,
      (given -> 3)::float8 as posted_messages, (given -> 4)::float8 as posted_bytes
    from jsonb_array_elements(pieces) with ordinality as list (given, nth)
  ),
  judged as (
    select piece.*, (
      select coalesce(sum(mail_messages), 0) + posted_messages >= max_messages
        or coalesce(sum(mail_bytes), 0) + posted_bytes >= max_bytes
      from gd_names where name = piece.name
    ) as is_full from piece
  ),
  posted as (
    insert into gd_posted (name, id, size, appended_at, bytes, body_id)
    select name, id, length(head) + length(body), gd_now(), case when shared_id is null then head || body else head end, shared_id
    from judged where not is_full
  )
  select coalesce(jsonb_agg(nth), '[]') into full_mailboxes from judged where is_full;
  return full_mailboxes;
end $$;
