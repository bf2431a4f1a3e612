// The build and the test runner both load a Lua or SQL file as its text.

declare module "*.lua" {
  const source: string;
  export default source;
}

declare module "*.sql" {
  const source: string;
  export default source;
}
