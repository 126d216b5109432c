-- name: AddOrder :one
insert into orders (item) values ($1) returning *;

-- name: AddAudit :exec
insert into audit (note) values ($1);
