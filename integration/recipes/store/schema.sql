create table orders (id bigserial primary key, item text not null);
create table audit (id bigserial primary key, note text not null);
