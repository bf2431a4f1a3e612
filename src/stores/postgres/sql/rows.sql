create function gd_live_value(of_table bigint, row_key bytea) returns bytea language plpgsql as $$
begin
  return (select value from gd_rows where table_id = of_table and key = row_key and (expires_at > gd_now()) is not false);
end $$;

create function gd_without_row(size gd_tables, row_key bytea) returns gd_tables language plpgsql as $$
declare
  freed integer;
begin
  delete from gd_rows where table_id = size.id and key = row_key returning length(value) into freed;
  if found then
    size.row_count := size.row_count - 1;
    size.byte_count := size.byte_count - freed;
  end if;
  return size;
end $$;

-- Each write clears more expired rows than it adds, but not so many that one call pays for a whole table.
create function gd_trimmed(size gd_tables, budget integer, max_rows float8, max_bytes float8) returns gd_tables
language plpgsql as $$
declare
  now_ms bigint := gd_now();
  doomed bytea;
begin
  for doomed in select key from gd_rows where table_id = size.id and expires_at <= now_ms order by expires_at loop
    exit when budget <= 0 and size.row_count <= max_rows and size.byte_count <= max_bytes;
    budget := budget - 1;
    size := gd_without_row(size, doomed);
  end loop;
  if size.row_count <= max_rows and size.byte_count <= max_bytes then return size; end if;
  for doomed in select key from gd_rows where table_id = size.id order by key loop
    size := gd_without_row(size, doomed);
    exit when size.row_count <= max_rows and size.byte_count <= max_bytes;
  end loop;
  return size;
end $$;

create function gd_write_rows(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql as $$
declare
  size gd_tables;
  write jsonb;
  held bytea;
  given bytea;
  ends_at float8;
begin
  select * into size from gd_tables where name = subject;
  for write in select * from jsonb_array_elements(args -> 'writes') each_write where each_write ? 'expect' loop
    held := gd_live_value(size.id, gd_bytes(blob, write -> 'key'));
    if held is distinct from gd_bytes(blob, write -> 'expect') and held is distinct from gd_bytes(blob, write -> 'value') then
      return next gd_say(false);
      return;
    end if;
  end loop;

  if size.id is null then insert into gd_tables (name) values (subject) returning * into size; end if;
  for write in select * from jsonb_array_elements(args -> 'writes') loop
    size := gd_without_row(size, gd_bytes(blob, write -> 'key'));
    given := gd_bytes(blob, write -> 'value');
    continue when given is null;
    ends_at := ceil(gd_now() + gd_limit(write ->> 'ttlMs'));
    insert into gd_rows values (size.id, gd_bytes(blob, write -> 'key'), given, case when ends_at < 2 ^ 53 then ends_at end);
    size.row_count := size.row_count + 1;
    size.byte_count := size.byte_count + length(given);
  end loop;

  size := gd_trimmed(
    size, jsonb_array_length(args -> 'writes') + 100, gd_limit(args ->> 'maxRows'), gd_limit(args ->> 'maxBytes')
  );
  if size.row_count = 0 then
    delete from gd_tables where name = subject;
  else
    update gd_tables set row_count = size.row_count, byte_count = size.byte_count where name = subject;
  end if;
  return next gd_say(true);
end $$;

-- Being stable, a read sees one instant, and so never half of another node's write.

create function gd_get_rows(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql stable as $$
declare
  of_table bigint := (select id from gd_tables where name = subject);
  now_ms bigint := gd_now();
begin
  return query select null::jsonb, null::bytea, (
    select value from gd_rows
    where table_id = of_table and key = gd_bytes(blob, part) and (expires_at > now_ms) is not false
  ) from jsonb_array_elements(args -> 'keys') part;
end $$;

create function gd_scan_rows(subject bytea, args jsonb, blob bytea) returns setof gd_answer language plpgsql stable as $$
declare
  of_table bigint := (select id from gd_tables where name = subject);
  now_ms bigint := gd_now();
  prefix bytea := gd_bytes(blob, args -> 'prefix');
  lowest bytea := prefix;
  above bytea := gd_bytes(blob, args -> 'after') || decode('00', 'hex');
  rows_left float8 := gd_limit(args ->> 'limit');
  room float8 := gd_limit(args ->> 'maxBytes');
  live record;
begin
  if rows_left <= 0 then return; end if;
  if above > lowest then lowest := above; end if;
  -- No UTF-8 holds the byte ff.
  for live in
    select key, value from gd_rows
    where table_id = of_table and key >= lowest and key < prefix || decode('ff', 'hex') and (expires_at > now_ms) is not false
    order by key
  loop
    return next row(null, live.key, live.value)::gd_answer;
    rows_left := rows_left - 1;
    room := room - length(live.value);
    exit when rows_left <= 0 or room <= 0;
  end loop;
end $$;
