/** Each client logs in under one of these. */
export const USERS = ["ann", "bob", "cy"];
/** No client ever connects under this name. */
export const STRANGER = "zed";
export const NAMES = [...USERS, STRANGER];
export const ROOMS = ["red", "blue"];
