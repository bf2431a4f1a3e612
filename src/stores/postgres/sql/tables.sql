-- Stored format 1. Names and keys are UTF-8 in bytea, since text cannot hold a zero byte and sorts by locale.
-- Times in bigint are epoch milliseconds by the server's clock.

create table gd_format (version integer not null);
insert into gd_format values (1);

create table gd_names (
  name bytea primary key,
  token bigint not null default 0,
  sequence bigint not null default 0,
  claim_id bytea,
  owner bytea,
  active_at bigint not null,
  outbox jsonb not null default '{"messages": 0, "bytes": 0, "oldestAt": 0}',
  mail_count bigint not null default 0,
  mail_messages bigint not null default 0,
  mail_bytes bigint not null default 0,
  -- Places in the mailbox: of the newest mail, and of the newest that an owner has read.
  last_appended bigint not null default 0,
  last_read bigint not null default 0
) with (fillfactor = 70);

create table gd_records (
  name bytea,
  key bytea,
  bytes bytea not null,
  primary key (name, key)
) with (fillfactor = 70);

-- With a body_id, the mail is its bytes followed by that body.
create table gd_mail (
  name bytea,
  place bigint,
  id bytea not null,
  messages bigint not null,
  size bigint not null,
  appended_at bigint not null,
  bytes bytea not null,
  body_id bigint,
  primary key (name, place),
  unique (id, name)
);
create index on gd_mail (body_id) where body_id is not null;

-- Mail that an application's transaction wrote. It has no place yet, because giving one would lock the mailbox until
-- that transaction ends. Readers move whatever has committed to gd_mail, and remember no position, so none is skipped.
create table gd_posted (
  name bytea,
  serial bigint generated always as identity,
  id bytea not null,
  size bigint not null,
  appended_at bigint not null,
  bytes bytea not null,
  body_id bigint,
  primary key (name, serial)
);
create index on gd_posted (body_id) where body_id is not null;

create table gd_bodies (id bigint generated always as identity primary key, bytes bytea not null);

-- Numbers that outlive a deleted name for an hour: each writer's last sequence, and the token that deleted the name.
create table gd_memos (
  name bytea,
  about bytea,
  value bigint not null,
  expires_at bigint not null,
  primary key (name, about)
);
create index on gd_memos (expires_at);

-- Rows refer to their table by a number, as a table's name and a key together can be too long for an index.
create table gd_tables (
  name bytea primary key,
  id bigint generated always as identity,
  row_count bigint not null default 0,
  byte_count bigint not null default 0
) with (fillfactor = 70);

create table gd_rows (
  table_id bigint,
  key bytea,
  value bytea not null,
  expires_at bigint,
  primary key (table_id, key)
);
create index on gd_rows (table_id, expires_at) where expires_at is not null;

-- The names whose watchers a batch has to wake, as a JSON array.
create table gd_hints (
  xid xid8 primary key default pg_current_xact_id(),
  sender text not null,
  sent_at bigint not null,
  names bytea not null
);

-- How each message of a transactional handler ended. The id is a digest of the scope and the message's key.
create table gd_keys (
  id bytea primary key,
  outcome bytea not null,
  rejected_at timestamptz,
  expires_at bigint not null
);
create index on gd_keys (expires_at);
