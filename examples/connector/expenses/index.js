export { default } from "./lib/connector.js";
