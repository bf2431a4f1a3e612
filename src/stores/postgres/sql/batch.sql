-- Every batch takes its locks first and in one order, so no two can deadlock. Returns the subjects that another batch
-- holds for too long: their calls fail, and the others go on.
create function gd_lock(calls jsonb) returns text[] language plpgsql set lock_timeout = '2s' as $$
declare
  wanted record;
  busy text[] := '{}';
begin
  for wanted in
    select distinct hashtextextended(call ->> 'subject', 'gd_format'::regclass::bigint) as id, call ->> 'subject' as subject
    from jsonb_array_elements(calls) call where call -> 'locks' = 'true' order by id
  loop
    continue when pg_try_advisory_xact_lock(wanted.id);
    begin
      if busy <> '{}' then raise lock_not_available; end if;
      perform pg_advisory_xact_lock(wanted.id);
    exception when lock_not_available then
      busy := busy || wanted.subject;
    end;
  end loop;
  return busy;
end $$;

-- Runs one turn's store calls in one transaction. The planner's settings keep a plan that was made while a table was
-- empty from scanning it once it is large.
create function gd_batch(version integer, calls jsonb, blob bytea, sender text, hinted bytea)
returns table (nth integer, facts text, key bytea, bytes bytea) language plpgsql
set search_path from current set lock_timeout = '5s'
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  stored_version integer := (select gd_format.version from gd_format);
  call record;
  answers gd_answer[];
  own_blob bytea;
  subject bytea;
  busy text[];
begin
  if stored_version is distinct from version then
    raise exception using errcode = 'GD001', message = coalesce(stored_version::text, 'none');
  end if;
  -- Under a stricter level, a call would read what was there before it got its lock.
  if current_setting('transaction_isolation') <> 'read committed' then raise exception using errcode = 'GD002'; end if;
  busy := gd_lock(calls);

  nth := 0;
  for call in select * from jsonb_to_recordset(calls) as (operation text, subject text, locks boolean, args jsonb, part jsonb) loop
    subject := decode(call.subject, 'hex');
    own_blob := gd_bytes(blob, call.part);
    case (case when call.locks and call.subject = any (busy) then 'busy' else call.operation end)
      when 'commit' then answers := array(select gd_commit(subject, call.args, own_blob));
      when 'readMail' then answers := array(select gd_read_mail(subject, call.args));
      when 'append' then answers := array(select gd_append(subject, call.args, own_blob));
      when 'writeRows' then answers := array(select gd_write_rows(subject, call.args, own_blob));
      when 'getRows' then answers := array(select gd_get_rows(subject, call.args, own_blob));
      when 'scanRows' then answers := array(select gd_scan_rows(subject, call.args, own_blob));
      when 'countRows' then answers := array(select gd_say(row_count) from gd_tables where name = subject);
      when 'claim' then answers := array(select gd_claim(subject, call.args, own_blob));
      when 'release' then answers := array(select gd_release(subject, call.args));
      when 'withdraw' then answers := array(select gd_withdraw(subject, call.args, own_blob));
      when 'collect' then answers := array[gd_say((gd_collected_head(subject)).mail_count)];
      when 'describe' then answers := array(select gd_describe(subject));
      when 'list' then answers := array(select gd_list(subject, call.args));
      when 'peek' then answers := array(select gd_peek(subject));
      when 'peekMail' then answers := array(select gd_peek_mail(subject, call.args, own_blob));
      when 'poll' then answers := array(select gd_poll(call.args, sender));
      when 'sweep' then answers := array(select gd_sweep());
      when 'fate' then answers := array[gd_say(pg_xact_status((call.args ->> 'xid')::xid8))];
      when 'busy' then answers := array[gd_say('busy'::text)];
      when 'nothing' then answers := '{}';
    end case;
    return query select nth, answer.facts::text, answer.key, answer.bytes from unnest(answers) answer;
    nth := nth + 1;
  end loop;

  -- The answer is sent before the commit, so a node that stops reading would keep its locks for ever.
  perform set_config('tcp_user_timeout', '10000', true);
  if hinted is not null then
    insert into gd_hints (sender, sent_at, names) values (sender, gd_now(), hinted);
    perform pg_notify('socketgd', sender);
  end if;
end $$;
